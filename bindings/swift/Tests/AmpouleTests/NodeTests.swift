import Ampoule
import Foundation
import XCTest

final class NodeTests: SiteCase {
  func testTheFirstChatRuns() throws {
    let program = Bundle.main.bundleURL.appendingPathComponent("FirstChat")
    XCTAssertEqual(try output(of: program, [invite("ana"), invite("bo")]), "ana: Hello, Bo")
  }

  func testANewAppHasTheDefaultsOfAPhone() async throws {
    let ana = try await join("ana", home: Home(path: path("ana")))
    let choices = try await [ana.asksBeforeJoining(), ana.hasDirectoryOnDemand(), ana.cacheSettings().fetchBelow == 0]
    XCTAssertEqual(choices, [true, true, true])
  }

  func testATimelineFollowsRepliesEditsAndReactions() async throws {
    let (ana, bo, anas, bos) = try await team()
    let timeline = try await bos.timeline(page: .last(limit: 50))
    ana.connect()
    bo.connect()
    let question = try await anas.send(text: "When? ⏰")
    let answer = try await anas.send(text: "Fiday", replyTo: question)
    try await anas.edit(message: answer, text: "Friday")
    try await anas.react(message: question, emoji: "👍")

    var shown: [Message] = []
    for try await _ in timeline {
      shown = timeline.items().compactMap { if case .message(let message) = $0 { message } else { nil } }
      if shown.first?.reactions.isEmpty == false { break }
    }
    XCTAssertEqual(shown.map(\.text), ["When? ⏰", "Friday"])
    XCTAssertEqual(shown.map(\.replyTo), [nil, question])
    XCTAssertEqual(shown[0].sentAt.timeIntervalSinceNow, 0, accuracy: 120)
    XCTAssertFalse("\(timeline.items())".contains("When"))
    let hits = try await bo.search(text: "FRIDAY").reduce(into: []) { $0.append($1.message.reference) }
    XCTAssertEqual(hits, [answer])
  }

  func testReadersThatAreCancelledAgainAndAgainLoseNoEvent() async throws {
    let (ana, bo, anas, _) = try await team()
    let (events, texts) = (try await bo.events(), (0..<600).map(String.init))
    ana.connect()
    bo.connect()
    let sender = Task {
      for start in stride(from: 0, to: texts.count, by: 20) {
        try await anas.sendAll(texts: Array(texts[start..<start + 20]))
      }
    }
    var (seen, readers) = ([String](), 0)
    while seen.last != texts.last {
      let reader = Task {
        var read: [String] = []
        do {
          for try await case .message(_, _, let message, _) in events { message.text.map { read.append($0) } }
        } catch is CancellationError {}
        return read
      }
      try await Task.sleep(nanoseconds: UInt64(readers % 10) * 100_000)
      reader.cancel()
      seen += try await reader.value
      readers += 1
    }
    try await sender.value
    XCTAssertEqual(seen, texts)
    XCTAssertGreaterThan(readers, 20)
  }

  func testCancellingASyncClosesItsSocket() async throws {
    let (ana, silent) = (try await join("ana"), SilentServer())
    let sync = Task { [port = silent.port] in try await ana.syncWith(url: "wss://127.0.0.1:\(port)") }
    let connection = silent.accept()
    sync.cancel()
    XCTAssertTrue(SilentServer.isClosedSoon(connection))
    let error = await failure { try await sync.value }
    XCTAssertTrue(error is CancellationError)
  }

  func testErrorsHaveACaseForTheirKindAndAPlainDescription() async throws {
    let ana = try await join("ana")
    let error = await failure { try await ana.group(name: "nowhere") }
    guard case .unknownGroup(let details) = error as? AmpouleError else { return XCTFail("\(error as Any)") }
    XCTAssertEqual([details.subject, error?.localizedDescription], ["nowhere", details.text])
    for patience in [-1, .nan] {
      let error = await failure { try ana.setPatience(patience: patience) }
      guard case .invalidInput = error as? AmpouleError else { return XCTFail("\(error as Any)") }
    }
    try ana.setPatience(patience: .infinity)
    let panic = await failure { try await panicForTest() }
    XCTAssertEqual(panic?.localizedDescription, "a test has asked for this")
  }

  func testANodeIsClosedEvenByACancelledTaskAndThenGivesErrors() async throws {
    let (ana, _, anas, _) = try await team()
    let (events, typing) = (try await ana.events(), ana.typing())
    let readers = [Task { for try await _ in events {} }, Task { for try await _ in typing {} }]
    let user = Task { try await ana.use { _ in try await Task.sleep(nanoseconds: 60_000_000_000) } }
    user.cancel()
    for reader in readers {
      let error = await failure { try await reader.value }
      guard case .closed = error as? AmpouleError else { return XCTFail("\(error as Any)") }
    }
    let error = await failure { try await anas.send(text: "late") }
    guard case .closed = error as? AmpouleError else { return XCTFail("\(error as Any)") }
  }

  func testALockedHomeIsSuspendedResumedAndOpenedWithItsKeyAlone() async throws {
    let home = try Home(path: path("ana"), key: .fromBytes(key: Data(repeating: 7, count: 32)))
    let ana = try await join("ana", home: home)
    let team = try await ana.createGroup(name: "team", policy: Policy(keepMessages: 86_400))
    try await ana.suspend()
    let waiting = Task { try await team.policy() }
    try await ana.resume()
    let policy = try await waiting.value
    XCTAssertEqual(policy.keepMessages, 86_400)
    try await ana.close()
    let error = await failure { try await Node.open(home: Home(path: path("ana"))) }
    guard case .locked = error as? AmpouleError else { return XCTFail("\(error as Any)") }
    try await Node.open(home: home).use { XCTAssertEqual($0.identity().name, "ana") }
  }

  func testAnAttachmentComesBackAfterADrillAndARecovery() async throws {
    let (ana, bo, anas, _) = try await team()
    let data = Data((0..<1_500_000).map { UInt8($0 % 251) })
    let message = try await anas.attachBytes(data: data, name: "noise.bin")
    for node in [ana, bo] { try await node.sync() }
    let drill = try await bo.drill(recovery: Recovery(kit: kit("bo")))
    XCTAssertTrue(drill.isOk())
    try await Node.recover(home: Home(path: path("new")), recovery: Recovery(kit: kit("bo"))).use { recovered in
      let read = try await recovered.group(name: "team").general().readAttachment(message: message)
      XCTAssertEqual(read, data)
    }
  }
}
