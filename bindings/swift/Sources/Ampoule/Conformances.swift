// What lets errors be shown, and rows be listed, as Swift's frameworks expect.

import Foundation

extension AmpouleError: LocalizedError, CustomStringConvertible {
  /// One line for people.
  public var description: String { details().text }

  /// The same.
  public var errorDescription: String? { description }
}

extension Conversation: Identifiable {}

extension TimelineItem: Identifiable {
  /// The message's reference or the change's fact, which stays the same while the item changes or moves.
  public var id: String {
    switch self {
    case .message(let message): message.reference
    case .change(let change): change.fact
    case .other: ""
    }
  }
}
