// A WebSocket that is read and written by waiting.

/** A peer that gets this far ahead of the engine is hung up on. An honest one keeps to a window of a few MiB. */
const MAX_QUEUED = 64 * 1024 * 1024;

/** Sending waits while more than this has not left. */
const MAX_BUFFERED = 256 * 1024;
const POLL_TIME = 5;

const LOOPBACK = /^(localhost|127(\.\d+){3}|\[::1\])$/;

export class Socket {
  readonly #socket: WebSocket | undefined;
  readonly #queue: Uint8Array[] = [];
  #queued = 0;
  #wake: (() => void) | undefined;

  constructor(url: string, protocol?: string) {
    try {
      this.#socket = new WebSocket(address(url), protocol);
    } catch {
      // The browser refuses that address, which `opened` then says.
      return;
    }
    this.#socket.binaryType = "arraybuffer";
    this.#socket.onopen = this.#socket.onclose = () => this.#wake?.();
    this.#socket.onmessage = ({ data }: MessageEvent<ArrayBuffer | string>) => {
      // A text is no frame. It is passed on as an empty one, which the engine refuses.
      const message = typeof data === "string" ? new Uint8Array() : new Uint8Array(data);
      this.#queue.push(message);
      this.#queued += message.length + 1024;
      if (this.#queued > MAX_QUEUED) {
        this.close();
      }
      this.#wake?.();
    };
  }

  async opened(): Promise<boolean> {
    while (this.#socket?.readyState === WebSocket.CONNECTING) {
      await this.#change();
    }
    return this.#isOpen();
  }

  async receive(): Promise<Uint8Array | undefined> {
    while (this.#queue.length === 0 && this.#isOpen()) {
      await this.#change();
    }
    const message = this.#queue.shift();
    this.#queued -= message ? message.length + 1024 : 0;
    return message;
  }

  send(message: Uint8Array<ArrayBuffer>): void {
    if (this.#isOpen()) {
      this.#socket?.send(message);
    }
  }

  async drained(): Promise<boolean> {
    while (this.#isOpen() && (this.#socket?.bufferedAmount ?? 0) > MAX_BUFFERED) {
      await new Promise((resolve) => setTimeout(resolve, POLL_TIME));
    }
    // What the peer has said last, such as why it refuses, is still to be read.
    return this.#isOpen() || this.#queue.length > 0;
  }

  close(): void {
    this.#socket?.close();
    this.#queue.length = 0;
    this.#wake?.();
  }

  #isOpen(): boolean {
    return this.#socket?.readyState === WebSocket.OPEN;
  }

  #change(): Promise<void> {
    return new Promise((resolve) => {
      this.#wake = resolve;
    });
  }
}

/** A page that came over plain HTTP, and so from loopback, also reaches a relay on loopback without TLS. */
function address(url: string): URL {
  const parsed = new URL(url);
  if (self.location.protocol === "http:" && LOOPBACK.test(parsed.hostname)) {
    parsed.protocol = "ws:";
  }
  return parsed;
}
