// The worker that runs the engine. Its name is that of its home. Without one it only does what needs none.

import init, { call, cancel, start } from "../wasm/engine.js";
import { Files } from "./host/files.js";
import { deleteHomeKey, homeKey } from "./host/key.js";
import { Socket } from "./host/socket.js";
import { channels, type Fault, type News, type Reply, type Request, type Topic } from "./wire.js";

const home = self.name;
const owner = crypto.randomUUID();
const files = new Files(home);
const news = new BroadcastChannel(channels.news(home));
const tell = (message: News): void => news.postMessage(message);
const tellOwnPage = (message: Reply | Fault): void => self.postMessage(message);

const host = Object.assign(files, {
  homeKey: (create: boolean) => homeKey(home, create),
  async wipe(): Promise<void> {
    await deleteHomeKey(home);
    await files.remove();
  },
  async readBlob(blob: Blob, at: number, length: number): Promise<Uint8Array> {
    return new Uint8Array(await blob.slice(at, at + length).arrayBuffer());
  },
  dial: (url: string, protocol?: string) => new Socket(url, protocol),
  announce: (topic: Topic, json: string) => tell({ type: "news", topic, json }),
  panicked: (place: string) => tellOwnPage({ fault: `the engine has panicked at ${place}` }),
});

const started = init().then(() => start(host));

async function serve(request: Request, reply: (page: string, reply: Reply) => void): Promise<void> {
  await started;
  if (request.type === "who") {
    tell({ type: "owner", owner });
  } else if (request.type === "cancel") {
    cancel(request.id);
  } else if (request.owner === owner || home === "") {
    const { page, id, sort, operation, json, payload } = request;
    try {
      reply(page, { id, value: await call(id, sort, operation, json, payload) });
      if (operation === "wipe" || operation === "logOut") {
        tell({ type: "wiped" });
      }
    } catch (error) {
      if (typeof error !== "string") {
        throw error;
      }
      reply(page, { id, error });
    }
  }
}

function replyToOtherPage(page: string, reply: Reply): void {
  const channel = new BroadcastChannel(channels.replies(page));
  channel.postMessage(reply);
  channel.close();
}

self.onmessage = ({ data }: MessageEvent<Request>) => serve(data, (_, reply) => tellOwnPage(reply));
// A trap, such as running out of memory, leaves the engine in no state to go on.
self.onunhandledrejection = ({ reason }) => tellOwnPage({ fault: String(reason) });
if (home !== "") {
  const calls = new BroadcastChannel(channels.calls(home));
  calls.onmessage = ({ data }: MessageEvent<Request>) => serve(data, replyToOtherPage);
  void started.then(() => tell({ type: "owner", owner }));
}
