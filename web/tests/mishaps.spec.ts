// Reloads, tabs, kills, going offline, and a browser that takes its storage away.

import { randomBytes } from "node:crypto";
import { readFileSync } from "node:fs";
import { expect } from "@playwright/test";
import { Person, team } from "./person";
import { test } from "./site";

test("a reload in mid-send loses nothing and repeats nothing", async ({ site }) => {
  const ana = await team(site);
  const data = randomBytes(3_000_000);
  site.link.delay = 1000;
  await ana.say("a text");
  await ana.page
    .locator(".composer input")
    .setInputFiles({ name: "noise.bin", mimeType: "application/octet-stream", buffer: data });
  await ana.say("a file");
  await expect(ana.page.getByRole("progressbar", { name: "Uploading" })).toBeVisible();
  await ana.page.reload();
  await expect(ana.texts).toHaveText(["a text", "a file"]);
  site.link.delay = 15;
  await expect(ana.page.getByRole("img", { name: "Sent", exact: true })).toHaveCount(2);

  const messages = await site.run("cy", "read", "team");
  expect(messages.map((it) => it.text)).toEqual(["a text", "a file"]);
  await site.run("cy", "download", "team", messages[1].id, "--to", "copy");
  expect(readFileSync(site.path("copy")).equals(data)).toBe(true);
});

test("tabs share one device, and another takes over when the first closes", async ({ site }) => {
  const first = await team(site);
  const [second, third] = [await first.newTab(), await first.newTab()];
  await second.row("team").click();
  await third.row("team").click();
  await second.say("from the second");
  await expect(first.texts).toHaveText(["from the second"]);
  expect([first, second, third].map((it) => it.page.workers().length)).toEqual([1, 0, 0]);

  await first.page.close();
  await expect.poll(() => second.page.workers().length).toBe(1);
  await third.say("from the third");
  await expect(third.page.getByRole("img", { name: "Sent", exact: true })).toHaveCount(2);
  await site.run("cy", "send", "team", "seen");
  for (const tab of [second, third]) {
    await expect(tab.texts).toHaveText(["from the second", "from the third", "seen"]);
    await tab.isConnected();
  }
  expect(await site.texts("cy", "team")).toEqual(["from the second", "from the third", "seen"]);

  await third.press("Settings");
  await third.press("Log out");
  await third.press("Log out");
  for (const tab of [second, third]) {
    await expect(tab.page.getByRole("status")).toContainText("You are logged out.");
  }
  await expect(third.page.getByRole("status")).toContainText(
    "until you remove it with your recovery kit",
  );
  const left = await third.page.evaluate(async () =>
    Array.fromAsync((await navigator.storage.getDirectory()).keys()),
  );
  expect(left).toEqual([]);
});

test("a browser that is killed while it sends and receives goes on where it was", async ({
  site,
}) => {
  let ana = await team(site);
  const backlog = Array.from({ length: 2000 }, (_, at) => `backlog ${at}`);
  for (const round of [1, 2, 3]) {
    const sending = site.sendLines("cy", "team", backlog);
    await ana.say(`round ${round}`);
    await expect(ana.page.getByLabel("Message", { exact: true })).toBeEmpty();
    await expect(ana.message(`round ${round}`)).toBeAttached();
    await (round === 1 ? Promise.resolve() : sending);
    await site.kill("ana", ana.page);
    await sending;
    ana = await Person.at(site, "ana");
    await ana.isConnected();
    await ana.row("team").click();
  }
  await ana.press("Settings");
  await ana.press("Run a drill");
  await ana.giveKit("ana");
  await ana.press("Start the drill");
  await expect(ana.dialog).toContainText("Everything would come back", { timeout: 60_000 });
  await expect(ana.dialog).toContainText("6,003 messages");
  expect((await site.texts("cy", "team")).filter((it) => it.startsWith("round"))).toEqual([
    "round 1",
    "round 2",
    "round 3",
  ]);
});

test("it opens and queues offline, and sends once it is back", async ({ site }) => {
  const ana = await team(site);
  await site.run("cy", "send", "team", "before");
  await expect(ana.texts).toHaveText(["before"]);
  await ana.page.evaluate(() => navigator.serviceWorker.ready.then(() => undefined));
  site.link.isDown = true;
  await site.stopPages();
  await expect(ana.page.getByText("You are offline.")).toBeVisible();

  await ana.page.reload();
  await ana.say("queued");
  await expect(
    ana.message("queued").getByRole("img", { name: "Waiting to be sent" }),
  ).toBeVisible();
  await expect(ana.texts).toHaveText(["before", "queued"]);
  await ana.review("offline");
  site.link.isDown = false;
  await ana.page.evaluate(() => dispatchEvent(new Event("online")));
  await expect(ana.message("queued").getByRole("img", { name: "Sent", exact: true })).toBeVisible();
  expect(await site.texts("cy", "team")).toEqual(["before", "queued"]);
});

test("a full quota is reported as such, and nothing is lost", async ({ site }) => {
  const ana = await team(site);
  const [devtools, origin] = [
    await ana.page.context().newCDPSession(ana.page),
    new URL(site.url).origin,
  ];
  const { usage = 0 } = await ana.page.evaluate(() => navigator.storage.estimate());
  await devtools.send("Storage.overrideQuotaForOrigin", { origin, quotaSize: usage + 3_000_000 });
  await ana.page.locator(".composer input").setInputFiles({
    name: "large.bin",
    mimeType: "application/octet-stream",
    buffer: randomBytes(30_000_000),
  });
  await ana.say("too much");
  await expect(ana.page.getByRole("alert")).toContainText("no room left");
  await expect(ana.page.getByLabel("Message", { exact: true })).toHaveValue("too much");

  await devtools.send("Storage.overrideQuotaForOrigin", { origin });
  await ana.press("Send");
  await expect(ana.message("too much").getByRole("img", { name: "Sent", exact: true })).toBeVisible(
    {
      timeout: 90_000,
    },
  );
});

for (const [what, storageTypes] of [
  ["files", "file_systems"],
  ["key", "indexeddb"],
] as const) {
  test(`the eviction of its ${what} is reported, and the kit brings everything back`, async ({
    site,
  }) => {
    const ana = await team(site);
    await ana.say("remember this");
    await expect(ana.page.getByRole("img", { name: "Sent", exact: true })).toBeVisible();
    // The files are still open, as when a user clears the site's data.
    const devtools = await ana.page.context().newCDPSession(ana.page);
    await devtools.send("Storage.clearDataForOrigin", {
      origin: new URL(site.url).origin,
      storageTypes,
    });
    await ana.page.reload();
    await expect(ana.page.getByRole("heading")).toHaveText(
      "The browser deleted this device’s data",
    );
    await ana.review("evicted");
    await ana.press("Start again");
    await ana.press("Use a recovery kit");
    await ana.giveKit("ana");
    await ana.press("Recover");
    await expect(ana.row("team")).toContainText("remember this");
  });
}
