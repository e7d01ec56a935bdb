// The Swift member of the group that has one in each language. Each run takes one step.

import Ampoule
import Foundation

let arguments = CommandLine.arguments + [""]
let home = try Home(path: URL(fileURLWithPath: arguments[1]))
let kit = Kit(path: URL(fileURLWithPath: arguments[2]), passphrase: "six geese cross a pond")
let (step, value) = (arguments[3], arguments[4])

func write(to channel: Channel, file: URL) async throws {
  let question = try await channel.history(page: .first(limit: 1))[0].reference
  try await channel.edit(message: channel.send(text: "a draft", replyTo: question), text: "swift ✓")
  try await channel.attach(path: file)
}

func show(_ channel: Channel) async throws {
  for message in try await channel.history(page: .first(limit: 100)) {
    let data = message.text == nil ? try await channel.readAttachment(message: message.reference) : Data()
    let content = message.text ?? String(decoding: data, as: UTF8.self)
    let answered = message.replyTo?.split(separator: ".").last ?? ""
    print(message.id, message.sender, content, answered, message.edited, separator: "\t")
  }
}

let node =
  switch step {
  case "join": try await Node.join(home: home, link: value, kit: kit)
  case "recover": try await Node.recover(home: home, recovery: Recovery(kit: kit))
  default: try await Node.open(home: home)
  }
try await node.use { node in
  switch step {
  case "join", "recover", "sync": try await node.sync()
  case "accept": try await node.accept(group: "team")
  case "write": try await write(to: node.group(name: "team").general(), file: URL(fileURLWithPath: value))
  default: try await show(node.group(name: "team").general())
  }
}
