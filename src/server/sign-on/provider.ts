import { resolve } from "node:path";
import * as client from "openid-client";
import { oneLine } from "../../base/blocks.js";
import { fail, messageOf, within } from "../../base/errors.js";
import { readBytes } from "../../base/files.js";
import { quote } from "../../base/text.js";
import { hour, type Seconds } from "../../base/time.js";
import type { SignOnSettings } from "../../ca/config/sign-on.js";
import type { SignOn } from "./visit.js";

// Talks to the OpenID Connect provider. The CA fetches each token itself, and takes none from a client.

/** For each request. The four that a sign-in can take end within a gateway's 35 seconds. */
const timeout: Seconds = 8;

/** What ties the provider's answer to the browser that set out. */
export interface Checks {
  readonly pkceCodeVerifier: string;
  readonly expectedState: string;
  readonly expectedNonce: string;
}

export async function readClientSecret({ ca, settings }: SignOn): Promise<string> {
  const path = resolve(ca.folder, settings.client_secret_file);
  const content = await readBytes(path);
  return within(`Cannot use ${path}`, () => oneLine(content)) || fail("bad_configuration", `${path} is empty.`);
}

/** Basic is the default of OpenID Connect Discovery, section 3. */
function authenticationWith(secret: string): client.ClientAuth {
  return (server, ...rest) => {
    const takesBasic = server.token_endpoint_auth_methods_supported?.includes("client_secret_basic") ?? true;
    return (takesBasic ? client.ClientSecretBasic : client.ClientSecretPost)(secret)(server, ...rest);
  };
}

function failAsAway(cause: unknown): never {
  return fail("unavailable", "The sign-on provider cannot be used at present. Try again later.", cause);
}

async function discover(signOn: SignOn): Promise<client.Configuration> {
  const issuer = new URL(signOn.settings.issuer);
  // Without the first, only TLS would vouch for a token. The settings allow plain HTTP on loopback alone.
  const execute = [
    client.enableNonRepudiationChecks,
    ...(issuer.protocol === "http:" ? [client.allowInsecureRequests] : []),
  ];
  const authentication = authenticationWith(await readClientSecret(signOn));
  return client.discovery(issuer, signOn.settings.client_id, undefined, authentication, { execute, timeout });
}

const discovered = new WeakMap<SignOnSettings, { provider: Promise<client.Configuration>; until: Seconds }>();

function providerOf(signOn: SignOn): Promise<client.Configuration> {
  const { ca, settings } = signOn;
  const known = discovered.get(settings);
  if (known !== undefined && ca.clock() < known.until) return known.provider;
  const provider = discover(signOn).catch((error: unknown) => {
    discovered.delete(settings);
    return failAsAway(error);
  });
  discovered.set(settings, { provider, until: ca.clock() + hour });
  return provider;
}

const redirectUri = ({ settings }: SignOn): string => `${settings.url}/signed-in`;

export async function startCodeFlow(signOn: SignOn): Promise<{ address: URL; checks: Checks }> {
  const checks = {
    pkceCodeVerifier: client.randomPKCECodeVerifier(),
    expectedState: client.randomState(),
    expectedNonce: client.randomNonce(),
  };
  const address = client.buildAuthorizationUrl(await providerOf(signOn), {
    redirect_uri: redirectUri(signOn),
    scope: [...new Set(["openid", "email", ...signOn.settings.scopes])].join(" "),
    state: checks.expectedState,
    nonce: checks.expectedNonce,
    code_challenge: await client.calculatePKCECodeChallenge(checks.pkceCodeVerifier),
    code_challenge_method: "S256",
  });
  return { address, checks };
}

/** The library's errors can hold tokens, so only their text goes on. */
function refuseAnswer(error: unknown): never {
  const isSilent = error instanceof client.ClientError && error.code === "OAUTH_TIMEOUT";
  if (isSilent || error instanceof TypeError) failAsAway(new Error(messageOf(error)));
  const hasCode = error instanceof client.AuthorizationResponseError || error instanceof client.ResponseBodyError;
  const detail = error instanceof Error && error.cause instanceof Error ? error.cause : error;
  return fail(
    "sign_in_refused",
    `The provider's answer is refused: ${quote(hasCode ? error.error : messageOf(detail))}.`,
  );
}

type Claims = Readonly<Record<string, unknown>>;

/** Some providers put the address and the groups into the ID token, and others only into the UserInfo answer. */
async function claimsFrom(
  signOn: SignOn,
  provider: client.Configuration,
  answer: URL,
  checks: Checks,
): Promise<Claims> {
  const { groups, groups_claim } = signOn.settings;
  const tokens = await client.authorizationCodeGrant(provider, answer, { ...checks, idTokenExpected: true });
  const claims = tokens.claims();
  if (claims === undefined) throw new Error("it has no ID token");
  const hasAddress = claims.email !== undefined && claims.email_verified !== undefined;
  const hasGroups = groups.length === 0 || claims[groups_claim] !== undefined;
  if ((hasAddress && hasGroups) || provider.serverMetadata().userinfo_endpoint === undefined) return claims;
  const info = await client.fetchUserInfo(provider, tokens.access_token, claims.sub);
  // An address and the word that it is verified must come from one source.
  const { email, email_verified } = hasAddress ? claims : info;
  return { ...info, ...claims, email, email_verified };
}

/** `query` is what the browser has brought back from the provider. */
export async function finishCodeFlow(signOn: SignOn, query: URLSearchParams, checks: Checks): Promise<Claims> {
  const answer = new URL(`${redirectUri(signOn)}?${query}`);
  return claimsFrom(signOn, await providerOf(signOn), answer, checks).catch(refuseAnswer);
}
