// Ampoule's streams as asynchronous sequences.

/// The iterator of one of Ampoule's streams.
///
/// If its task is cancelled it throws `CancellationError`, and loses no item: the next iterator goes on from there.
public struct StreamIterator<Element: Sendable>: AsyncIteratorProtocol, Sendable {
  fileprivate let ready: @Sendable () async throws -> Bool
  fileprivate let take: @Sendable () throws -> Element?

  /// Waits for the next item. It is `nil` at the end.
  public func next() async throws -> Element? {
    repeat {
      try Task.checkCancellation()
      if let item = try take() { return item }
    } while try await ready()
    return nil
  }
}

/// What each of Ampoule's streams has. Iterate over it, and leave these two alone.
public protocol ItemStream<Item>: AsyncSequence, Sendable {
  associatedtype Item: Sendable

  /// Waits until there is something to take. It is false at the end.
  func ready() async throws -> Bool

  /// The next item, if it has arrived.
  func take() throws -> Item?
}

extension ItemStream {
  /// An iterator that goes on where the last one stopped.
  public func makeAsyncIterator() -> StreamIterator<Item> {
    StreamIterator(ready: { try await ready() }, take: { try take() })
  }
}

extension Events: ItemStream {
  public typealias Element = Event
}

extension Timeline: ItemStream {
  public typealias Element = [TimelineChange]
}

extension ConversationList: ItemStream {
  public typealias Element = [ConversationChange]
}

extension Search: ItemStream {
  public typealias Element = SearchHit
}

extension TypingNotices: ItemStream {
  public typealias Element = Typing
}

extension Connectivity: ItemStream {
  public typealias Element = Bool
}

extension ProgressReports: ItemStream {
  public typealias Element = ProgressReport
}

extension Transfers: ItemStream {
  public typealias Element = Transfer
}
