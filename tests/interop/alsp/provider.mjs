// npm's `oidc-provider` on loopback, with its own pages for logging in and consenting.
// Each line of input is a `Settings` in JSON, and is answered with the issuer's URL once it applies.
// Any login is accepted, and is its own e-mail address.

import assert from "node:assert";
import { randomBytes } from "node:crypto";
import { once } from "node:events";
import { createServer } from "node:http";
import { createInterface } from "node:readline";
import Provider from "oidc-provider";

const cookieKey = randomBytes(32).toString("hex");

/**
 * @typedef {object} Settings
 * @property {import("oidc-provider").JWK[]} keys Private. The first RSA key signs.
 * @property {boolean} up
 * @property {boolean} deviceNonce Whether the device grant's ID tokens carry the request's `nonce`.
 */

/**
 * The library takes a `nonce` in a device's request, and leaves it out of the token. This hook is
 * where a deployment sees the approved code before it is saved.
 * @type {import("oidc-provider").Configuration["expiresWithSession"]}
 */
const keepNonce = (context, code) => {
  if (code.kind === "DeviceCode") {
    code.nonce = String(context.oidc.params?.nonce);
  }
  return true;
};

/**
 * @param {Settings} settings
 * @returns {import("oidc-provider").Configuration}
 */
function configuration({ keys, deviceNonce }) {
  return {
    jwks: { keys },
    cookies: { keys: [cookieKey] },
    clients: [
      {
        client_id: "ampoule",
        application_type: "native",
        token_endpoint_auth_method: "none",
        grant_types: ["authorization_code", "urn:ietf:params:oauth:grant-type:device_code"],
        redirect_uris: ["http://127.0.0.1/callback"],
      },
    ],
    pkce: { required: () => true },
    features: { claimsParameter: { enabled: true }, deviceFlow: { enabled: true } },
    claims: { email: ["email", "email_verified"] },
    ...(deviceNonce && { expiresWithSession: keepNonce }),
    findAccount: (_, login) => ({
      accountId: login,
      claims: () => ({ sub: login, email: login, email_verified: !login.startsWith("unverified") }),
    }),
  };
}

// The library's notices must not mix with our answers.
console.info = console.error;

const server = createServer().listen(0, "127.0.0.1");
await once(server, "listening");
const address = server.address();
assert(address && typeof address === "object");
const issuer = `http://127.0.0.1:${address.port}`;

for await (const line of createInterface({ input: process.stdin })) {
  /** @type {Settings} */
  const settings = JSON.parse(line);
  const serve = new Provider(issuer, configuration(settings)).callback();
  server.removeAllListeners("request");
  // A provider that is down keeps its port, so that nothing else can take it.
  server.on("request", settings.up ? serve : (request) => request.socket.destroy());
  console.log(issuer);
}
server.closeAllConnections();
server.close();
