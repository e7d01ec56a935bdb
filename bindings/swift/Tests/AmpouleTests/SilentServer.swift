import Foundation

/// A port on loopback that accepts a connection and never answers.
final class SilentServer {
  let port: UInt16
  #if os(Linux)
    private let listener = socket(AF_INET, Int32(SOCK_STREAM.rawValue), 0)
  #else
    private let listener = socket(AF_INET, SOCK_STREAM, 0)
  #endif

  init() {
    var address = sockaddr_in()
    (address.sin_family, address.sin_addr.s_addr) = (sa_family_t(AF_INET), inet_addr("127.0.0.1"))
    var length = socklen_t(MemoryLayout<sockaddr_in>.size)
    withUnsafeMutableBytes(of: &address) { [listener] bytes in
      let generic = bytes.baseAddress!.assumingMemoryBound(to: sockaddr.self)
      precondition(bind(listener, generic, length) == 0 && listen(listener, 1) == 0)
      getsockname(listener, generic, &length)
    }
    port = UInt16(bigEndian: address.sin_port)
  }

  deinit { close(listener) }

  func accept() -> Int32 { Foundation.accept(listener, nil, nil) }

  /// Whether the other side closes the connection within three seconds of its last byte.
  static func isClosedSoon(_ connection: Int32) -> Bool {
    defer { close(connection) }
    var (waiting, buffer) = (
      pollfd(fd: connection, events: Int16(POLLIN), revents: 0), [UInt8](repeating: 0, count: 4096)
    )
    while poll(&waiting, 1, 3000) == 1 {
      if read(connection, &buffer, 4096) <= 0 { return true }
    }
    return false
  }
}
