// Times @atproto/repo on an export, for the benchmark `targets`: FILE DID_KEY RECORDS.

import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { verifyRepoCar } from "@atproto/repo";

const [file, key, records] = process.argv.slice(2);
const car = new Uint8Array(readFileSync(file));
let best = Number.POSITIVE_INFINITY;
for (let round = 0; round < 3; round++) {
  const start = performance.now();
  const verified = await verifyRepoCar(car, key, key);
  best = Math.min(best, (performance.now() - start) / 1000);
  assert.equal(verified.creates.length, Number(records));
}
console.log(`@atproto/repo\t${best}`);
