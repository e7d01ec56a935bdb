// A real relay, and devices in a temporary folder.

import Ampoule
import Foundation
import XCTest

class SiteCase: XCTestCase {
  let folder = FileManager.default.temporaryDirectory.appendingPathComponent(UUID().uuidString)
  private var relay: Process?
  private var nodes: [Node] = []

  override func setUp() async throws {
    try FileManager.default.createDirectory(at: folder, withIntermediateDirectories: false)
    let (process, output) = try start(command(), ["--home", "relay", "relay", "--listen", "127.0.0.1:0"])
    relay = process
    XCTAssertFalse(output.availableData.isEmpty, "the relay did not start")
    addTeardownBlock { try output.close() }
  }

  override func tearDown() async throws {
    for node in nodes { try await node.close() }
    relay.map { _ = kill($0.processIdentifier, SIGKILL) }
    try FileManager.default.removeItem(at: folder)
  }

  func output(of program: URL, _ arguments: [String]) throws -> String {
    let printed = try start(program, arguments).output.readToEnd() ?? Data()
    return String(decoding: printed, as: UTF8.self).trimmingCharacters(in: .newlines)
  }

  func invite(_ name: String) throws -> String {
    try output(of: command(), ["--home", "relay", "invite", name])
  }

  func path(_ name: String) -> URL { folder.appendingPathComponent(name) }

  func kit(_ name: String) -> Kit { Kit(path: path("\(name).kit"), passphrase: "six geese cross a pond") }

  func join(_ name: String, home: Home? = nil) async throws -> Node {
    let home = try home ?? Home(path: path(name), askBeforeJoining: false)
    let node = try await Node.join(home: home, link: invite(name), kit: kit(name))
    nodes.append(node)
    return node
  }

  /// Ana and Bo, and the general channel of their group on each.
  func team() async throws -> (ana: Node, bo: Node, anas: Channel, bos: Channel) {
    let (ana, bo) = try await (join("ana"), join("bo"))
    try await ana.createGroup(name: "team").add(identities: ["bo"], role: .writer)
    for node in [ana, bo, ana, bo] { try await node.sync() }
    return try await (ana, bo, ana.group(name: "team").general(), bo.group(name: "team").general())
  }

  private func command() throws -> URL {
    URL(fileURLWithPath: try XCTUnwrap(ProcessInfo.processInfo.environment["AMPOULE"]))
  }

  private func start(_ program: URL, _ arguments: [String]) throws -> (process: Process, output: FileHandle) {
    let (process, pipe) = (Process(), Pipe())
    (process.executableURL, process.arguments, process.currentDirectoryURL) = (program, arguments, folder)
    (process.standardOutput, process.standardError) = (pipe, FileHandle.nullDevice)
    try process.run()
    return (process, pipe.fileHandleForReading)
  }
}

/// The error that `work` throws, if any.
func failure<Value>(of work: () async throws -> Value) async -> (any Error)? {
  do {
    _ = try await work()
    return nil
  } catch {
    return error
  }
}
