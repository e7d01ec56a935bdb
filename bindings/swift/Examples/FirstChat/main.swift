import Ampoule
import Foundation

func join(_ name: String, invite: String) async throws -> Node {
  let kit = Kit(path: URL(fileURLWithPath: "\(name).kit"), passphrase: "six geese cross a pond")
  return try await Node.join(home: Home(path: URL(fileURLWithPath: name)), link: invite, kit: kit)
}

let ana = try await join("ana", invite: CommandLine.arguments[1])
let bo = try await join("bo", invite: CommandLine.arguments[2])
let events = try await bo.events()
ana.connect()
bo.connect()

let team = try await ana.createGroup(name: "team")
try await team.add(identities: ["bo"], role: .writer)
try await team.general().send(text: "Hello, Bo")

for try await event in events {
  if case .invited(let group, _) = event {
    try await bo.accept(group: group)
  } else if case .message(_, _, let message, _) = event, let text = message.text {
    print("\(message.sender): \(text)")
    break
  }
}
try await ana.close()
try await bo.close()
