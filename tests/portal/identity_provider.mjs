// Serves oauth2-mock-server on loopback, after printing its issuer as one line of JSON.
//
// The provider signs everyone in at once. A test adds `claims`, as JSON, to the authorization URL to
// choose who that is, and `rotate` to have the provider sign with a new key.

import { webcrypto } from "node:crypto";
import { createRequire } from "node:module";

// Node 18 lacks the global.
globalThis.crypto ??= webcrypto;

const installed = createRequire(new URL("../../target/node/", import.meta.url));
const { OAuth2Server } = await import(installed.resolve("oauth2-mock-server"));

const ANYONE = { sub: "ada", email: "ada@example.com", email_verified: true };
const claimsByCode = new Map();

const server = new OAuth2Server();
await server.issuer.keys.generate("RS256");
server.service.on("beforeAuthorizeRedirect", ({ url }, { query }) => {
  claimsByCode.set(url.searchParams.get("code"), JSON.parse(query.claims ?? "{}"));
  if (query.rotate) server.issuer.keys.add(spareKey);
});
server.service.on("beforeTokenSigning", ({ payload }, { body }) => {
  Object.assign(payload, ANYONE, claimsByCode.get(body.code));
});
// The package checks a verifier only if there is one.
server.service.on("beforeResponse", (response, { body }) => {
  if (!body.code_verifier) Object.assign(response, { statusCode: 400, body: { error: "invalid_grant" } });
});

const spareKey = await new OAuth2Server().issuer.keys.generate("RS256");
await server.start(0, "127.0.0.1");
server.issuer.url = `http://127.0.0.1:${server.address().port}`;
console.log(JSON.stringify({ url: server.issuer.url }));
