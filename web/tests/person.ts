// Someone who uses the messenger, by what is on the screen.

import { join } from "node:path";
import { AxeBuilder } from "@axe-core/playwright";
import { expect, type Locator, type Page } from "@playwright/test";
import { PASSPHRASE, type Site } from "./site";

export const MESSENGER = join(import.meta.dirname, "../messenger");

const SIZES = { desktop: { width: 1180, height: 760 }, phone: { width: 375, height: 720 } };

export class Person {
  constructor(
    readonly site: Site,
    readonly page: Page,
  ) {}

  /** Opens the messenger in a profile. */
  static async at(site: Site, profile: string, url = site.url): Promise<Person> {
    const person = new Person(site, await site.launch(profile));
    await person.page.goto(url);
    return person;
  }

  /** Joins by an invite, and saves the kit under that name. `pause` is called at each screen. */
  static async join(
    site: Site,
    name: string,
    pause?: (person: Person, screen: string) => Promise<void>,
  ): Promise<Person> {
    const person = await Person.at(site, name, `${site.url}#${await site.invite(name)}`);
    await person.page.getByLabel("A passphrase for the kit").fill(PASSPHRASE);
    await person.page.getByLabel("The same again").fill(PASSPHRASE);
    await pause?.(person, "join");
    await person.download("Make my kit", `${name}.kit`);
    await person.page.getByLabel("I have saved the kit").check();
    await pause?.(person, "kit");
    await person.press("Join");
    await person.isConnected();
    return person;
  }

  /** The same person in another tab. */
  async newTab(): Promise<Person> {
    const page = await this.page.context().newPage();
    await page.goto(this.site.url);
    return new Person(this.site, page);
  }

  get dialog(): Locator {
    return this.page.getByRole("dialog").last();
  }

  get texts(): Locator {
    return this.page.locator(".message .text");
  }

  async isConnected(): Promise<void> {
    await expect(this.page.getByText("Connected", { exact: true })).toBeAttached({
      timeout: 60_000,
    });
  }

  async press(name: string, within: Page | Locator = this.page): Promise<void> {
    await within.getByRole("button", { name, exact: true }).last().click();
  }

  async download(button: string, file: string): Promise<void> {
    const [download] = await Promise.all([this.page.waitForEvent("download"), this.press(button)]);
    await download.saveAs(this.site.path(file));
  }

  async giveKit(name: string, passphrase = PASSPHRASE): Promise<void> {
    await this.page.getByLabel("Recovery kit").setInputFiles(this.site.path(`${name}.kit`));
    await this.page.getByLabel("Its passphrase").fill(passphrase);
  }

  row(title: string): Locator {
    return this.page.locator(".row", { has: this.page.locator(".row-title", { hasText: title }) });
  }

  message(text: string): Locator {
    return this.page.locator(".message", { has: this.page.locator(".text", { hasText: text }) });
  }

  async accept(title: string): Promise<void> {
    await this.row(title).click();
    await this.press("Accept");
    await expect(this.page.getByLabel("Message", { exact: true })).toBeVisible();
  }

  async say(text: string): Promise<void> {
    await this.page.getByLabel("Message", { exact: true }).fill(text);
    await this.page.keyboard.press("Enter");
  }

  async act(text: string, action: string): Promise<void> {
    await this.message(text).locator(".meta").click();
    await this.press(action, this.message(text));
  }

  /** Checks the screen with axe and for overflow, at both sizes and in both schemes. It leaves pictures in `test-results`. */
  async review(screen: string): Promise<void> {
    for (const [size, scheme] of [
      ["phone", "dark"],
      ["phone", "light"],
      ["desktop", "dark"],
      ["desktop", "light"],
    ] as const) {
      await this.page.setViewportSize(SIZES[size]);
      await this.page.emulateMedia({ colorScheme: scheme });
      await this.page.screenshot({
        path: `test-results/screens/${screen}-${size}-${scheme}.png`,
        animations: "disabled",
      });
      expect(await this.page.evaluate(() => document.documentElement.scrollWidth)).toBe(
        SIZES[size].width,
      );
      if ((size === "phone") === (scheme === "dark")) {
        const { violations } = await new AxeBuilder({ page: this.page }).setLegacyMode().analyze();
        const found = violations.flatMap(({ id, nodes }) =>
          nodes.map((node) => `${id}: ${node.html}`),
        );
        expect.soft(found, `${screen} on a ${size}`).toEqual([]);
      }
    }
  }
}

/** A group that cy has founded on the command line, which a person in the browser has accepted. */
export async function team(site: Site, name = "ana"): Promise<Person> {
  await site.start(MESSENGER);
  const person = await Person.join(site, name);
  await site.joinOnCommandLine("cy");
  await site.run("cy", "group", "create", "team");
  await site.run("cy", "group", "add", "team", name);
  await person.accept("team");
  return person;
}
