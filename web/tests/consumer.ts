// Makes a fresh Vite project outside the checkout, on what `npm pack` gives. The package's tests run in it.

import { execFileSync } from "node:child_process";
import { cpSync, mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import workspace from "../package.json" with { type: "json" };

export default function setUp(): () => void {
  const [web, folder] = [
    join(import.meta.dirname, ".."),
    mkdtempSync(join(tmpdir(), "ampoule-consumer-")),
  ];
  const run = (command: string, ...args: string[]) =>
    execFileSync(command, args, { cwd: folder, encoding: "utf8" }).trim();
  const write = (name: string, text: string) => writeFileSync(join(folder, name), text);
  const { vite, typescript } = workspace.devDependencies;

  cpSync(join(web, "example"), folder, { recursive: true });
  write("package.json", '{ "type": "module" }');
  write(
    "api.html",
    '<script type="module">import * as all from "ampoule"; window.ampoule = all;</script>',
  );
  write(
    "vite.config.js",
    'export default { build: { rolldownOptions: { input: ["index.html", "api.html"] } } };',
  );
  const tarball = run("npm", "pack", "--silent", join(web, "package"));
  run(
    "npm",
    "install",
    "--ignore-scripts",
    "--no-audit",
    "--no-fund",
    tarball,
    `vite@${vite}`,
    `typescript@${typescript}`,
  );
  run(
    "npx",
    "tsc",
    "--noEmit",
    "--strict",
    "--target",
    "es2022",
    "--module",
    "esnext",
    "--moduleResolution",
    "bundler",
    "first-chat.ts",
  );
  run("npx", "vite", "build");
  process.env.AMPOULE_CONSUMER = folder;
  return () => rmSync(folder, { recursive: true });
}
