// Closing a node at the end of a scope.

extension Node {
  /// Runs `body` and then closes the node, also if the task has been cancelled.
  @discardableResult
  public func use<Value: Sendable>(_ body: @Sendable (Node) async throws -> Value) async throws -> Value {
    let outcome: Result<Value, any Error>
    do {
      outcome = .success(try await body(self))
    } catch {
      outcome = .failure(error)
    }
    // A cancelled task starts no call, and a task of its own is not cancelled.
    let closed = await Task { try await close() }.result
    let value = try outcome.get()
    try closed.get()
    return value
  }
}
