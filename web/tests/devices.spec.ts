// Linking, drills, recovery and pushes.

import { createECDH, randomBytes } from "node:crypto";
import { once } from "node:events";
import { readdirSync, readFileSync, writeFileSync } from "node:fs";
import { createServer } from "node:http";
import type { AddressInfo } from "node:net";
import { join } from "node:path";
import { expect } from "@playwright/test";
import jsQR from "jsqr";
import { MESSENGER, Person, team } from "./person";
import { PASSPHRASE, test } from "./site";

declare global {
  var shown: string[];
}

test("a device is linked by its QR code with history, and removed", async ({ site }) => {
  const ana = await team(site);
  await ana.say("from before the link");
  await ana.press("Settings");
  await ana.review("settings");
  await ana.press("Link a device");
  await ana.press("Make a link");
  await expect(ana.page.getByLabel("Link", { exact: true })).toBeVisible();
  await ana.review("qr-code");

  const shot = await ana.page.getByRole("img", { name: "QR code" }).screenshot();
  const seen = await ana.page.evaluate(
    async (bytes) => {
      const bitmap = await createImageBitmap(new Blob([Uint8Array.from(bytes)]));
      const context = new OffscreenCanvas(bitmap.width, bitmap.height).getContext("2d");
      context?.drawImage(bitmap, 0, 0);
      const pixels = [...(context?.getImageData(0, 0, bitmap.width, bitmap.height).data ?? [])];
      return { pixels: pixels.join(), width: bitmap.width, height: bitmap.height };
    },
    [...shot],
  );
  const address =
    jsQR(Uint8ClampedArray.from(seen.pixels.split(","), Number), seen.width, seen.height)?.data ??
    "";
  await expect(ana.page.getByLabel("Link", { exact: true })).toHaveValue(address);
  await ana.press("Close");

  const phone = await Person.at(site, "phone", address);
  await expect(phone.page.getByRole("heading")).toHaveText("Link this browser");
  expect(phone.page.url()).toBe(site.url);
  await phone.review("link");
  await phone.press("Link this browser");
  await phone.row("team").click();
  await expect(phone.texts).toHaveText(["from before the link"]);
  await phone.say("from the phone");
  await expect(ana.texts).toHaveText(["from before the link", "from the phone"]);

  await ana.page.getByRole("button", { name: "Remove the device" }).click();
  await ana.press("Remove");
  await expect(phone.page.getByText("This device has been removed.")).toBeVisible({
    timeout: 60_000,
  });
});

test("a drill gives its verdict, and a fresh profile and the command line recover from the kit", async ({
  site,
}) => {
  const ana = await team(site);
  await ana.say("a secret worth keeping");
  await ana.press("Settings");
  await ana.press("Run a drill");
  await ana.giveKit("ana", "not the passphrase");
  await ana.press("Start the drill");
  await expect(ana.dialog.getByRole("alert")).toContainText("not the passphrase");
  await ana.giveKit("ana");
  await ana.press("Start the drill");
  await expect(ana.dialog).toContainText("Everything would come back");
  await ana.review("drill");
  expect(await site.run("cy", "send", "team", "still a member?")).toHaveLength(1);
  await expect(ana.texts).toHaveCount(2);
  await ana.isConnected();
  await ana.page.context().close();

  const files = readdirSync(site.path("profile-ana"), {
    recursive: true,
    withFileTypes: true,
  }).filter((it) => it.isFile());
  const stored = files.map((it) => readFileSync(join(it.parentPath, it.name)));
  expect(stored.filter((it) => it.includes("ampoule-default")).length).toBeGreaterThan(0);
  const headers = stored.filter((it) => it.subarray(0, 4).toString() === "redb");
  expect(headers, "the database is locked").toEqual([]);
  for (const secret of ["worth keeping", PASSPHRASE]) {
    expect(files.filter((_, at) => stored[at]?.includes(secret)).map((it) => it.name)).toEqual([]);
  }

  // As a Windows editor would save it.
  const text = readFileSync(site.path("ana.kit"), "utf8").replaceAll("\n", "\r\n");
  writeFileSync(site.path("edited.kit"), `\ufeff${text}`, "utf16le");
  const fresh = await Person.at(site, "fresh");
  await expect(fresh.page.getByRole("heading")).toHaveText("Welcome to Ampoule");
  await fresh.review("welcome");
  await fresh.press("Use a recovery kit");
  await fresh.giveKit("edited");
  await fresh.review("recover");
  await fresh.press("Recover");
  await fresh.row("team").click();
  await expect(fresh.texts).toHaveText(["a secret worth keeping", "still a member?"]);
  await fresh.say("back again");
  await expect
    .poll(() => site.texts("cy", "team"))
    .toEqual(["a secret worth keeping", "still a member?", "back again"]);

  await site.run("laptop", "recover", "--kit", "ana.kit", "--keep-devices");
  expect(await site.texts("laptop", "team")).toEqual([
    "a secret worth keeping",
    "still a member?",
    "back again",
  ]);
});

test("a link that is damaged or used says what to do, and leaves the browser empty", async ({
  site,
}) => {
  await site.start(MESSENGER);
  const invite = await site.invite("ana");
  const ana = await Person.at(site, "ana", `${site.url}#${invite.slice(0, -9)}`);
  await expect(ana.page.getByRole("alert")).toContainText("copy the whole link again");

  await site.run("other", "join", invite, "--kit", "other.kit");
  await ana.page.getByLabel("Invite or device link").fill(`${site.url}#${invite}`);
  await ana.press("Continue");
  for (const [passphrase, isWeak] of [
    ["password", true],
    [PASSPHRASE, false],
  ] as const) {
    await ana.page.getByLabel("A passphrase for the kit").fill(passphrase);
    await ana.page.getByLabel("The same again").fill(passphrase);
    await ana.press("Make my kit");
    await expect(
      ana.page.getByText(isWeak ? "too easy to guess" : "Keep your recovery kit"),
    ).toBeVisible();
  }
  await ana.page.getByLabel("I have saved the kit").check();
  await ana.press("Join");
  await expect(ana.page.getByRole("alert")).toContainText("The link has been used");
  await ana.press("Use another link, or a kit");
  await expect(ana.page.getByLabel("Invite or device link")).toBeVisible();
  await ana.page.reload();
  await expect(ana.page.getByRole("heading")).toHaveText("Welcome to Ampoule");
});

test("a hidden tab shows the message, and a push to a closed app shows that there is one", async ({
  site,
}) => {
  const ana = await team(site);
  const service = createServer((_, response) => response.writeHead(201).end());
  await once(service.listen(0, "127.0.0.1"), "listening");
  const subscription = {
    endpoint: `http://127.0.0.1:${(service.address() as AddressInfo).port}/ana`,
    keys: {
      p256dh: createECDH("prime256v1").generateKeys("base64url"),
      auth: randomBytes(16).toString("base64url"),
    },
  };
  const [browser, origin] = [ana.page.context(), new URL(site.url).origin];
  await browser.grantPermissions(["notifications"]);
  // The browser's own push service is on the internet, so the test's stands in for it.
  await ana.page.evaluate((json) => {
    PushManager.prototype.subscribe = async () =>
      ({ toJSON: () => json }) as unknown as PushSubscription;
  }, subscription);
  await ana.press("Settings");
  await ana.page.getByLabel("Notify me of new messages").click();
  await expect(ana.page.getByLabel("Notify me of new messages")).toBeChecked();
  // Without a desktop the browser drops notifications at once, so each is noted as it is accepted.
  const noteNotifications = () => {
    const { showNotification } = ServiceWorkerRegistration.prototype;
    globalThis.shown = [];
    ServiceWorkerRegistration.prototype.showNotification = async function (title, options) {
      await showNotification.call(this, title, options);
      shown.push(`${title}: ${options?.body}`);
    };
  };
  const [worker] = browser.serviceWorkers();
  await Promise.all([ana.page.evaluate(noteNotifications), worker?.evaluate(noteNotifications)]);

  await ana.page.evaluate(() => {
    Object.defineProperty(document, "hidden", { value: true });
    document.dispatchEvent(new Event("visibilitychange"));
  });
  await site.run("cy", "send", "team", "are you there?");
  await expect
    .poll(() => ana.page.evaluate(() => shown))
    .toEqual([expect.stringMatching(/^team: .*cy.*are you there/)]);

  await ana.page.goto(`${site.url}icon.svg`);
  const pushed = once(service, "request");
  await site.run("cy", "send", "team", "wake up");
  expect((await pushed)[0].headers.authorization).toMatch(/^vapid /);
  const devtools = await browser.newCDPSession(ana.page);
  const registration = new Promise<string>((resolve) =>
    devtools.on(
      "ServiceWorker.workerRegistrationUpdated",
      ({ registrations }) => registrations[0] && resolve(registrations[0].registrationId),
    ),
  );
  await devtools.send("ServiceWorker.enable");
  await devtools.send("ServiceWorker.deliverPushMessage", {
    origin,
    registrationId: await registration,
    data: "",
  });
  await expect
    .poll(() => worker?.evaluate(() => shown))
    .toEqual(["Ampoule: You have a new message."]);
  service.close();
});
