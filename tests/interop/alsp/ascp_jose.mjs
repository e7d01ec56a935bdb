// Does JOSE with npm's `jose`: one JSON request on each line of input, one answer on each of output.

import { createInterface } from "node:readline";
import * as jose from "jose";

/**
 * Bytes are in base64url. An operation reads only the fields that it needs.
 * @typedef {object} Request
 * @property {keyof typeof operations} operation
 * @property {jose.JWK} key
 * @property {string} alg
 * @property {jose.CompactJWEHeaderParameters} header
 * @property {string} data
 * @property {string} token
 * @property {jose.FlattenedJWE} flattened
 */

const { decode, encode } = jose.base64url;

const operations = {
  /** @param {Request} request */
  async sign({ key, header, data }) {
    return new jose.CompactSign(decode(data)).setProtectedHeader(header).sign(key);
  },

  /** @param {Request} request */
  async verify({ key, alg, token }) {
    return encode((await jose.compactVerify(token, key, { algorithms: [alg] })).payload);
  },

  /** @param {Request} request */
  async encrypt({ key, header, data }) {
    const secret = await jose.importJWK(key, header.alg);
    return new jose.CompactEncrypt(decode(data)).setProtectedHeader(header).encrypt(secret);
  },

  /** @param {Request} request */
  async decrypt({ key, token }) {
    const opened = await jose.compactDecrypt(token, ({ alg }) => jose.importJWK(key, alg));
    return encode(opened.plaintext);
  },

  /** @param {Request} request */
  async wrap({ key, header, data }) {
    const recipient = await jose.importJWK(key, header.alg);
    return new jose.FlattenedEncrypt(decode(data)).setProtectedHeader(header).encrypt(recipient);
  },

  /** @param {Request} request */
  async unwrap({ key, flattened }) {
    const opened = await jose.flattenedDecrypt(flattened, (h) => jose.importJWK(key, h?.alg));
    return encode(opened.plaintext);
  },
};

for await (const line of createInterface({ input: process.stdin })) {
  /** @type {Request} */
  const request = JSON.parse(line);
  const answer = await operations[request.operation](request).then(
    (result) => ({ result }),
    (error) => ({ error: String(error) }),
  );
  console.log(JSON.stringify(answer));
}
