import { defineConfig, type Plugin } from "vite";

/** The relay is named by the invite, so any may be dialled. Nothing else comes from another origin. */
const POLICY = [
  "default-src 'none'",
  "script-src 'self' 'wasm-unsafe-eval'",
  "worker-src 'self'",
  "style-src 'self'",
  "img-src 'self' blob:",
  "connect-src 'self' wss: ws://127.0.0.1:* ws://localhost:*",
  "manifest-src 'self'",
  "base-uri 'none'",
  "form-action 'none'",
].join("; ");

const HEADERS = {
  "Content-Security-Policy": `${POLICY}; frame-ancestors 'none'`,
  "Referrer-Policy": "no-referrer",
  "X-Content-Type-Options": "nosniff",
};

/** Puts the policy into the page and into a file for hosts, and the list of all files into the service worker. */
const finish: Plugin = {
  name: "finish",
  apply: "build",
  enforce: "post",
  transformIndexHtml: () => [
    { tag: "meta", attrs: { "http-equiv": "Content-Security-Policy", content: POLICY } },
  ],
  generateBundle(_, bundle) {
    const worker = bundle["service-worker.js"];
    if (worker?.type !== "chunk") {
      throw new Error("the service worker has not been built");
    }
    const assets = Object.keys(bundle).filter((name) => name.startsWith("assets/"));
    const files = ["./", "icon.svg", "manifest.json", ...assets];
    worker.code = `const FILES = ${JSON.stringify(files)};\n${worker.code}`;
    const lines = Object.entries(HEADERS).map(([name, value]) => `  ${name}: ${value}\n`);
    this.emitFile({ type: "asset", fileName: "_headers", source: `/*\n${lines.join("")}` });
  },
};

export default defineConfig({
  base: "./",
  plugins: [finish],
  preview: { headers: HEADERS },
  build: {
    assetsInlineLimit: 0,
    rolldownOptions: {
      // The icons are marked for server components, which this app has none of.
      checks: { moduleLevelDirective: false },
      input: { index: "index.html", "service-worker": "src/service-worker.ts" },
      output: {
        entryFileNames: ({ name }) => (name === "index" ? "assets/[name]-[hash].js" : "[name].js"),
      },
    },
  },
});
