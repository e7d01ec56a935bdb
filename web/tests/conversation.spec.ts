// Two browser profiles and a member on the command line, through every screen.

import { randomBytes } from "node:crypto";
import { readFileSync, writeFileSync } from "node:fs";
import { expect, type Page } from "@playwright/test";
import { MESSENGER, Person, team } from "./person";
import { test } from "./site";

/** A PNG of hills under a sun. */
async function picture(page: Page): Promise<Buffer> {
  const url = await page.evaluate(() => {
    const canvas = Object.assign(document.createElement("canvas"), { width: 1200, height: 800 });
    const context = canvas.getContext("2d") as CanvasRenderingContext2D;
    const discs = [
      ["#bae6fd", 600, 400, 900],
      ["#fde047", 900, 220, 110],
      ["#4ade80", 250, 1150, 700],
      ["#16a34a", 1000, 1300, 750],
    ] as const;
    for (const [colour, x, y, radius] of discs) {
      context.fillStyle = colour;
      context.beginPath();
      context.arc(x, y, radius, 0, 7);
      context.fill();
    }
    return canvas.toDataURL();
  });
  return Buffer.from(url.split(",")[1] ?? "", "base64");
}

test("three members talk, and all show one conversation", async ({ site }) => {
  await site.start(MESSENGER);
  const ana = await Person.join(site, "ana", (person, screen) => person.review(screen));
  expect(ana.page.url()).toBe(site.url);
  await ana.review("empty");
  const bo = await Person.join(site, "bo");
  await site.joinOnCommandLine("cy");

  await test.step("a group is founded and accepted", async () => {
    await ana.press("New conversation");
    await ana.page.getByLabel("Title").fill("Spring offsite");
    await ana.page.getByLabel("Members").fill("bo, nobody");
    await ana.press("Create group");
    await expect(ana.page.getByRole("alert")).toContainText(/joined under “.nobody.”/);
    await ana.review("new-conversation");
    await ana.page.getByLabel("Members").fill("bo, cy");
    await ana.press("Create group");
    await expect(ana.page.getByText("3 members")).toBeVisible();
    await ana.say("Where shall we go this year?");
    await bo.row("spring-offsite").click();
    await bo.review("invitation");
    await bo.press("Accept");
    await expect(bo.texts).toHaveText(["Where shall we go this year?"]);
  });

  await test.step("typing, replies, edits, reactions, deletions and receipts", async () => {
    await bo.press("Settings");
    await bo.page.getByLabel("Send read receipts").click();
    await bo.page.getByLabel("Display name").fill("Bo Lindqvist");
    await bo.press("Save profile");
    await expect(bo.page.getByText("Saved.")).toBeVisible();
    await bo.press("Close");
    await bo.act("Where shall", "Reply");
    await bo.say("The hils!");
    await expect(ana.texts).toHaveCount(2);
    await expect(async () => {
      await bo.page.getByLabel("Message", { exact: true }).pressSequentially(".");
      await expect(ana.page.getByText("is typing")).toBeVisible({ timeout: 1000 });
    }).toPass();
    await bo.act("hils", "Edit");
    await bo.say("The hills, I hope.");
    await expect(ana.message("The hills, I hope.")).toContainText("edited");
    await ana.act("The hills", "React");
    await ana.press("👍");
    await expect(bo.message("The hills").locator(".reactions")).toHaveText("👍 1");
    await ana.say("Wrong window");
    await ana.act("Wrong window", "Delete");
    await ana.press("Delete for everyone");
    await expect(
      bo.page.locator(".pane").getByText("This message was deleted.").first(),
    ).toBeVisible();
    await site.run(
      "cy",
      "send",
      "spring-offsite",
      "Count me in. Trains: https://example.org/timetable",
    );
    await expect(ana.page.getByRole("link")).toHaveAttribute(
      "href",
      "https://example.org/timetable",
    );
  });

  await test.step("a picture and a file", async () => {
    const [hills, plan] = [await picture(bo.page), randomBytes(2_500_000)];
    await bo.page
      .locator(".composer input")
      .setInputFiles({ name: "hills.png", mimeType: "image/png", buffer: hills });
    await bo.say("Like this");
    await ana.press("Open the picture hills.png");
    await expect(ana.dialog.getByRole("img", { name: "hills.png" })).toHaveJSProperty(
      "naturalWidth",
      1200,
    );
    await ana.review("picture");
    await ana.press("Close");
    const { id } = (await site.run("cy", "read", "spring-offsite")).at(-1);
    await site.run("cy", "download", "spring-offsite", id, "--to", "hills.png");
    expect(readFileSync(site.path("hills.png")).equals(hills)).toBe(true);

    writeFileSync(site.path("budget.pdf"), plan);
    await site.run("cy", "send", "spring-offsite", "--attach", "budget.pdf");
    site.link.delay = 300;
    const saving = ana.download("Download budget.pdf", "copy.pdf");
    await expect(ana.page.getByRole("progressbar", { name: "Downloading" })).toBeVisible();
    await saving;
    site.link.delay = 15;
    expect(readFileSync(site.path("copy.pdf")).equals(plan)).toBe(true);
    await ana.say("Booked for the second week of May.");
    await expect(ana.message("Booked")).toContainText("Read by");
  });

  await test.step("a direct chat counts as unread, and is found", async () => {
    await bo.press("New conversation");
    await bo.page.getByLabel("Their name").fill("ana");
    await bo.press("Start chat");
    await expect(bo.page.getByRole("heading", { name: "ana" })).toBeVisible();
    await bo.say("Lunch?");
    await ana.accept("bo");
    await expect(ana.texts).toHaveText(["Lunch?"]);
    await bo.message("Lunch?").hover();
    await ana.message("Lunch?").hover();
    const offered = (name: string) =>
      Promise.all([ana, bo].map(({ page }) => page.getByRole("button", { name }).count()));
    await expect.poll(() => offered("Reply")).toEqual([1, 1]);
    expect((await offered("Delete")).sort(), "only its author").toEqual([0, 1]);
    await ana.row("Spring offsite").click();
    await bo.say("There is a new place by the river");
    await expect(ana.row("bo").locator(".badge")).toHaveText("1 unread");
    await expect(ana.page).toHaveTitle("(1) Ampoule");
    await ana.review("chat");
    await ana.page.getByLabel("Search messages").fill("RIVER");
    await expect(ana.row("bo")).toContainText("river");
    await ana.page.goBack();
    await ana.review("search");
    await ana.row("bo").click();
    await expect(ana.message("river")).toBeFocused();
    await ana.page.getByLabel("Search messages").fill("");
    await ana.row("Spring offsite").click();
    await bo.row("Spring offsite").click();
  });

  const onCommandLine = (await site.run("cy", "read", "spring-offsite"))
    .map((it) => it.text)
    .filter(Boolean);
  expect(onCommandLine).toHaveLength(5);
  await expect(ana.texts).toHaveText(onCommandLine);
  await expect(bo.texts).toHaveText(onCommandLine);

  await test.step("roles, fingerprints, disappearing messages and channels", async () => {
    await ana.press("About this conversation");
    await ana.page.getByLabel("Role of bo").selectOption("reader");
    await expect(bo.page.getByText("You can read here.")).toBeVisible();
    await ana.page
      .getByLabel("Messages disappear", { exact: false })
      .last()
      .selectOption({ label: "After a week" });
    await expect(bo.page.getByRole("img", { name: "Messages disappear" })).toBeVisible();
    await ana.review("group");
    await ana.press("Compare fingerprints with cy");
    const [{ fingerprint }] = await site.run("cy", "whoami");
    await expect(ana.dialog.locator("dd").first()).toHaveText(fingerprint);
    await ana.review("fingerprints");
    await ana.press("They match");
    await expect(ana.page.getByText("Verified")).toBeVisible();
    await ana.press("Close");
    await ana.press("Remove bo");
    await ana.review("confirm");
    await ana.press("Remove");
    await expect(bo.page.getByText("You are no longer in this conversation")).toBeVisible();
    await ana.page.getByLabel("New channel").fill("travel");
    await ana.press("Create channel");
    await expect(ana.page.locator(".pane").getByText("No messages yet")).toBeVisible();
    await ana.say("Tickets are here");
    await expect
      .poll(() => site.texts("cy", "spring-offsite/travel").catch(() => []))
      .toEqual(["Tickets are here"]);
    await ana.review("channel");
  });
});

test("an invitation is declined, and its sender blocked and unblocked", async ({ site }) => {
  const ana = await team(site);
  for (const [group, answer] of [
    ["party", "Decline"],
    ["chores", "Block"],
  ] as const) {
    await site.run("cy", "group", "create", group);
    await site.run("cy", "group", "add", group, "ana");
    await ana.row(group).click();
    await ana.press(answer);
    await expect(ana.row(group)).toHaveCount(0);
  }
  await ana.press("Settings");
  await expect(ana.page.getByRole("list", { name: "Blocked" })).toContainText("cy");
  await ana.press("Unblock");
  await ana.press("Close");
  await expect(ana.page.locator(".row-title")).toHaveText(["chores", "team"], {
    useInnerText: true,
  });
});

test("a message that cannot be read says why", async ({ site }) => {
  await site.start(MESSENGER);
  const ana = await Person.join(site, "ana");
  await site.joinOnCommandLine("cy");
  await site.run("cy", "group", "create", "team");
  await site.run("cy", "send", "team", "before");
  await site.run("cy", "group", "add", "team", "ana");
  await ana.accept("team");
  await expect(ana.page.locator(".message")).toContainText(
    "This was sent before this device joined.",
  );
});

test("the keyboard alone opens a conversation, answers and reacts", async ({ site }) => {
  const ana = await team(site);
  const { keyboard } = ana.page;
  await site.sendLines("cy", "team", ["first", "second"]);
  await expect(ana.texts).toHaveCount(2);
  await ana.page.getByLabel("Search messages").focus();
  for (const key of ["Tab", "Enter", "Tab", "Tab", "ArrowUp", "ArrowUp"]) {
    await keyboard.press(key);
  }
  await expect(ana.message("first")).toBeFocused();
  for (const key of ["Tab", "Enter", "Enter"]) {
    await keyboard.press(key);
  }
  await expect(ana.message("first")).toBeFocused();
  for (const key of ["ArrowDown", "Tab", "Tab", "Enter"]) {
    await keyboard.press(key);
  }
  await keyboard.type("an answer\n");
  await expect(
    ana.message("an answer").getByRole("img", { name: "Sent", exact: true }),
  ).toBeVisible();
  const [first, second, answer] = await site.run("cy", "read", "team");
  expect([first.reactions, answer.reply_to]).toEqual([[{ emoji: "👍", by: ["ana"] }], second.id]);
});

test("markup in every field stays text, and no attachment runs", async ({ site }) => {
  const ana = await team(site);
  const markup = "<img src=x onerror=alert(1)><script>alert(1)</script>";
  const svg =
    '<svg xmlns="http://www.w3.org/2000/svg" onload="alert(1)"><script>alert(1)</script></svg>';
  ana.page.context().on("dialog", () => site.faults.push("a script has run"));
  await site.run("cy", "profile", "--name", markup);
  await site.run("cy", "group", "set", "team", "--title", markup, "--description", markup);
  const [{ id }] = await site.run(
    "cy",
    "send",
    "team",
    `${markup} javascript:alert(1) \u202egnp.exe`,
  );
  await site.run("cy", "react", "team", id, "<svg/onload=alert(1)>");
  await site.run("cy", "send", "team", markup, "--reply-to", id);
  for (const name of ["<img src=x onerror=alert(1)>.svg", "page.html", "fake.png"]) {
    writeFileSync(site.path(name), svg);
    await site.run("cy", "send", "team", markup, "--attach", name);
  }
  await expect(ana.texts).toHaveCount(5);
  await expect(ana.page.locator(".pane h2")).toHaveText(markup);
  await expect(ana.page.locator(".sender")).toContainText(markup);
  await expect(ana.page.locator(".reactions")).toContainText("<svg/onload=alert(1)>");
  await ana.review("markup");

  await ana.download("Download page.html", "saved.html");
  expect(readFileSync(site.path("saved.html"), "utf8")).toBe(svg);
  await expect(ana.page.getByRole("button", { name: "Show" })).toHaveCount(1);
  await ana.press("Show");
  await expect(ana.dialog.getByRole("alert")).toContainText("not a picture");
  await ana.press("Close");
  await ana.page.getByLabel("Search messages").fill("<script>");
  await expect(ana.page.locator(".row").first()).toContainText(markup);
  await ana.press("About this conversation");
  await expect(ana.dialog.locator(".text")).toHaveText(markup);
  await expect(ana.page.locator("body :is(script, img, a)")).toHaveCount(0);
  expect(ana.page.context().pages()).toHaveLength(1);

  // Even markup that did get in would not run.
  await ana.page.evaluate(
    (markup) => document.body.insertAdjacentHTML("beforeend", markup),
    markup,
  );
  // The page and the header each have the policy, and each reports it.
  await expect.poll(() => site.faults.length).toBe(2);
  expect(site.faults.splice(0)).toEqual(
    Array(2).fill(expect.stringContaining("inline event handler")),
  );
});

test("a long timeline keeps few rows and its place, back and forth", async ({ site }) => {
  const ana = await team(site);
  const count = Number(process.env.AMPOULE_TIMELINE ?? 3000);
  await site.sendLines(
    "cy",
    "team",
    Array.from({ length: count }, (_, at) => `number ${at}.`),
  );
  await expect(ana.texts.last()).toHaveText(`number ${count - 1}.`, { timeout: 120_000 });
  await expect(ana.texts.last()).toBeInViewport();

  /** Scrolls for some frames, and gives the number of the top row in each, and the frames' lengths. */
  const scroll = (pixels: number, frames: number) =>
    ana.page.locator(".timeline .scrolling").evaluate(
      async (box, [pixels = 0, frames = 0]) => {
        const seen = { tops: [] as number[], times: [] as number[], rows: 0 };
        for (let last = performance.now(); seen.tops.length < frames; ) {
          box.scrollTop += pixels;
          const now = await new Promise<number>(requestAnimationFrame);
          const rows = [...box.querySelectorAll(".text")];
          const top = rows.find(
            (it) => it.getBoundingClientRect().top > box.getBoundingClientRect().top,
          );
          seen.tops.push(Number(top?.textContent?.match(/\d+/)));
          seen.times.push(now - last);
          [last, seen.rows] = [now, Math.max(seen.rows, rows.length)];
        }
        return seen;
      },
      [pixels, frames],
    );
  const steps = (tops: number[]) => tops.slice(1).map((top, at) => top - (tops[at] ?? 0));

  const back = await scroll(-100, 300);
  expect(steps(back.tops).filter((step) => step > 0 || step < -4)).toEqual([]);
  expect(back.tops.at(-1)).toBeLessThan(count - 250);
  expect(back.rows).toBeLessThanOrEqual(160);
  const times = back.times.sort((a, b) => a - b).map(Math.round);
  console.log(`frames among ${count} messages: median ${times[150]} ms, 99% in ${times[297]} ms`);
  await expect(async () => {
    const on = await scroll(100, 100);
    expect.soft(steps(on.tops).filter((step) => step < 0 || step > 4)).toEqual([]);
    await expect(ana.message(`number ${count - 1}.`)).toBeInViewport({ timeout: 100 });
  }).toPass();

  await ana.page.getByLabel("Search messages").fill("number 100.");
  await ana.row("team").filter({ hasText: "number 100." }).click({ timeout: 120_000 });
  await expect(ana.message("number 100.")).toBeInViewport();
  await expect(async () => {
    await scroll(-100, 50);
    await expect(ana.page.getByText("started this conversation")).toBeInViewport({ timeout: 100 });
  }).toPass();
  await ana.press("Go to the latest message");
  await expect(ana.message(`number ${count - 1}.`)).toBeInViewport();
});
