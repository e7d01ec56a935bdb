// The network between all devices and the relay: a TCP proxy on loopback that delays, and can be cut.

import { once } from "node:events";
import { type AddressInfo, connect, createServer, type Socket } from "node:net";

export class Link {
  /** Each way, in milliseconds. */
  delay = 15;
  /** The relay's port. */
  target = 0;
  #isDown = false;
  readonly #sockets = new Set<Socket>();
  readonly #server = createServer((near) => {
    if (this.#isDown) {
      return void near.destroy();
    }
    const far = connect(this.target, "127.0.0.1");
    this.#forward(near, far);
    this.#forward(far, near);
  });

  async listen(): Promise<number> {
    await once(this.#server.listen(0, "127.0.0.1"), "listening");
    return (this.#server.address() as AddressInfo).port;
  }

  set isDown(isDown: boolean) {
    this.#isDown = isDown;
    for (const socket of isDown ? this.#sockets : []) {
      socket.destroy();
    }
  }

  close(): void {
    this.isDown = true;
    this.#server.close();
  }

  #forward(from: Socket, to: Socket): void {
    let queue = Promise.resolve();
    const later = (work: () => void) => {
      const due = new Promise((resolve) =>
        this.delay > 0 ? setTimeout(resolve, this.delay) : resolve(0),
      );
      queue = queue.then(() => due).then(work);
    };
    this.#sockets.add(from.setNoDelay());
    from.on("data", (bytes) => later(() => to.write(bytes)));
    from.on("error", () => undefined);
    from.on("close", () => {
      this.#sockets.delete(from);
      later(() => to.end());
    });
  }
}
