// Pages of a fresh Vite project, in which tests call the package directly.

import type { Page } from "@playwright/test";
import type * as Ampoule from "ampoule";
import { PASSPHRASE, type Site } from "./site";

declare global {
  const ampoule: typeof Ampoule;
  var node: Ampoule.Node;
  var channel: Ampoule.Channel;
  /** The kind of the error that a call gives, or the name of another reason. */
  function failure(call: Promise<unknown>): Promise<string>;
}

/** What is done in a page before it joins. */
type Preparation = (page: Page) => Promise<void>;

export const consumer = () => process.env.AMPOULE_CONSUMER ?? "";

export async function open(site: Site, profile: string): Promise<Page> {
  const page = await site.launch(profile);
  await page.context().addInitScript(() => {
    globalThis.failure = (call) =>
      call.then(
        () => "none",
        (error) => error.kind ?? error.name,
      );
  });
  await page.goto(`${site.url}api.html`);
  return page;
}

export async function joined(site: Site, name: string, prepare?: Preparation): Promise<Page> {
  const page = await open(site, name);
  await prepare?.(page);
  await page.evaluate(
    async ([invite = "", passphrase = ""]) => {
      const kit = await ampoule.Kit.generate(invite, passphrase);
      globalThis.node = await ampoule.Node.join(invite, { kit, askBeforeJoining: false });
      Object.assign(globalThis, { kit });
    },
    [await site.invite(name), PASSPHRASE],
  );
  return page;
}

/** A page whose `node` is connected, and whose `channel` is that of a group with cy on the command line. */
export async function team(site: Site, prepare?: Preparation): Promise<Page> {
  await site.start(consumer());
  const page = await joined(site, "ana", prepare);
  await site.joinOnCommandLine("cy");
  await page.evaluate(async () => {
    globalThis.channel = (await node.createGroup("team")).general;
    await channel.group.add(["cy"], "writer");
    await node.sync();
    await node.connect();
  });
  await site.run("cy", "sync");
  return page;
}
