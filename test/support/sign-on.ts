// Sign-on providers on loopback, and a browser that is no more than a cookie jar.

import { hash, randomUUID } from "node:crypto";
import { once } from "node:events";
import { createServer } from "node:http";
import { text as textOf } from "node:stream/consumers";
import { exportJWK, generateKeyPair, SignJWT } from "jose";
import { expect } from "vitest";
import { onCleanUp, scratchFile } from "./scratch.js";

export const [clientId, clientSecret] = ["certbridge", "what only the CA and the provider know"];

export async function listening() {
  const server = createServer();
  await once(server.listen(0, "127.0.0.1"), "listening");
  onCleanUp(() => server.close().closeAllConnections());
  return { server, issuer: `http://127.0.0.1:${server.address().port}` };
}

export const signOnSettings = (url, issuer, more = 'profile = "default"') => `
[sign_on]
url = "${url}"
issuer = "${issuer}"
client_id = "${clientId}"
client_secret_file = "${scratchFile(`${clientSecret}\n`)}"
domains = ["example.org"]
${more}
`;

/** It signs in whoever comes, with whatever claims a test has put into `next`, however wrong. */
export async function obligingProvider() {
  const { server, issuer } = await listening();
  const { publicKey, privateKey } = await generateKeyPair("ES256");
  const provider = { issuer, next: {}, signingKey: undefined, userInfo: {}, isAway: false };
  const codes = new Map();
  const documents = {
    "/.well-known/openid-configuration": async () => ({
      issuer,
      authorization_endpoint: `${issuer}/authorize`,
      token_endpoint: `${issuer}/token`,
      userinfo_endpoint: `${issuer}/userinfo`,
      jwks_uri: `${issuer}/keys`,
      id_token_signing_alg_values_supported: ["ES256"],
    }),
    "/keys": async () => ({ keys: [await exportJWK(publicKey)] }),
    "/userinfo": async () => ({ sub: "someone", ...provider.userInfo }),
    async "/token"(form) {
      const { challenge, claims } = codes.get(form.get("code")) ?? {};
      codes.delete(form.get("code"));
      if (hash("sha256", form.get("code_verifier") ?? "", "base64url") !== challenge) return { error: "invalid_grant" };
      const token = new SignJWT(claims).setProtectedHeader({ alg: "ES256" });
      return {
        access_token: "access",
        token_type: "bearer",
        id_token: await token.sign(provider.signingKey ?? privateKey),
      };
    },
  };
  function authorize(query, response) {
    const [code, now] = [randomUUID(), Math.floor(Date.now() / 1000)];
    const usual = { iss: issuer, aud: clientId, sub: "someone", iat: now, exp: now + 300, nonce: query.get("nonce") };
    codes.set(code, {
      challenge: query.get("code_challenge"),
      claims: { ...usual, email_verified: true, ...provider.next },
    });
    response
      .writeHead(303, { location: `${query.get("redirect_uri")}?code=${code}&state=${query.get("state")}` })
      .end();
  }
  server.on("request", async (request, response) => {
    const { pathname, searchParams } = new URL(request.url, issuer);
    if (pathname === "/authorize") return authorize(searchParams, response);
    if (provider.isAway) return response.destroy();
    const document = await documents[pathname](new URLSearchParams(await textOf(request)));
    response
      .writeHead(document.error ? 400 : 200, { "content-type": "application/json" })
      .end(JSON.stringify(document));
  });
  return provider;
}

/** `node` is where its requests for `url` really go. */
export function cookieJar(url, node = url) {
  const cookies = new Map();
  async function ask(address, fields?) {
    const target = new URL(address, `${url}/`).href.replace(url, browser.node);
    expect(new URL(target).hostname).toBe("127.0.0.1");
    const cookie = [...cookies].map((pair) => pair.join("=")).join("; ");
    const post = fields && { method: "POST", body: new URLSearchParams(fields) };
    const response = await fetch(target, { redirect: "manual", headers: { cookie, connection: "close" }, ...post });
    for (const line of response.headers.getSetCookie()) cookies.set(...line.split(";")[0].split("="));
    const bytes = Buffer.from(await response.arrayBuffer());
    const text = bytes.toString().replace(/&#(\d+);/g, (_, code) => String.fromCharCode(code));
    browser.token = /name="token" value="(.*?)"/.exec(text)?.[1] ?? browser.token;
    return {
      status: response.status,
      headers: response.headers,
      location: response.headers.get("location"),
      bytes,
      text,
    };
  }
  async function visit(address) {
    const answer = await ask(address);
    return answer.location ? visit(answer.location) : answer;
  }
  const submit = (act, fields = {}) => ask("account", { token: browser.token, act, ...fields });
  const browser = { cookies, node, token: "", ask, visit, submit };
  return browser;
}
