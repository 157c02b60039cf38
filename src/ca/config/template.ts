import { hash } from "node:crypto";
import { strongHashes } from "../../crypto/hashes.js";
import { keyKinds } from "../../crypto/public-key.js";
import { type Config, configFormat } from "./config.js";
import { usualTolerances } from "./profile.js";
import { defaultListen } from "./values.js";

export interface InitialSettings {
  readonly name: string;
  readonly domain: string;
  readonly url: string;
  readonly database: string;
  readonly rsaPadding?: Config["rsa_padding"];
  readonly pkcs11?: Readonly<Record<string, string | undefined>>;
}

/** JSON's strings are TOML's too. */
function toml(value: string | readonly string[]): string {
  return typeof value === "string" ? JSON.stringify(value) : `[${value.map(toml).join(", ")}]`;
}

/** A loopback address with a port can only mean this server, unless a path shows that a proxy is in front. */
function listenFor(url: string): string {
  const { protocol, hostname, port, pathname } = new URL(url);
  const isLoopback = /^(localhost|127(\.\d+){3}|\[::1\])$/.test(hostname);
  return protocol === "http:" && isLoopback && port !== "" && pathname === "/" ? `${hostname}:${port}` : defaultListen;
}

/** Microsoft lets anyone make an OID of their own below this, from 128 bits. Its small arcs suit every parser. */
const freeArc = "1.2.840.113556.1.8000.2554";

function policyFor(domain: string): string {
  const digest = hash("sha256", `certbridge S/MIME policy for ${domain}`, "buffer");
  const arcs = Array.from({ length: 8 }, (_, index) => digest.readUInt16BE(2 * index));
  return [freeArc, ...arcs].join(".");
}

/** The configuration that `init` writes. */
export function initialConfig({ name, domain, url, database, pkcs11, rsaPadding = "pkcs1" }: InitialSettings): string {
  const hsm = Object.entries(pkcs11 ?? {}).map(([setting, value]) =>
    value === undefined ? "" : `${setting} = ${toml(value)}\n`,
  );
  return `# Restart the server after a change. A setting that a profile leaves out has the value shown under "default",
# unless a comment there says otherwise.
format = ${configFormat}

name = ${toml(name)}
domain = ${toml(domain)}
# Where relying parties reach this CA. X.509 certificates carry it, for their issuer and CRL.
url = ${toml(url)}
database = ${toml(database)}
# How the CA's RSA keys, if it has any, sign in X.509 and CMP: "pkcs1" or "pss".
rsa_padding = ${toml(rsaPadding)}

[server]
listen = ${toml(listenFor(url))}
# The proxies whose X-Forwarded-For is believed, such as ["10.0.0.0/8"].
trusted_proxies = []
# The most iterations in a MAC, which any stranger can make the server compute. Without this line, it is 100000.
max_mac_iterations = 300000

# HTTPS beside plain HTTP, with a certificate from this CA:
# [server.https]
# listen = "0.0.0.0:8443"
${pkcs11 ? `\n[pkcs11]\n${hsm.join("")}` : ""}
# Notices by mail, to holders and operators. Try the settings with "certbridge test-mail".
# [mail]
# host = ${toml(`smtp.${domain}`)}
# from = ${toml(`ca@${domain}`)}
# operators = ${toml([`pki@${domain}`])}

[directory]
# Whether the CA's own certification is published only once the key's holder has approved it.
require_approval = false

[profiles.default]
approval = "automatic"
key_types = ${toml(keyKinds.filter((kind) => kind !== "dsa" && kind !== "elgamal"))}
min_modulus_bits = 2048
max_modulus_bits = 8192
min_rsa_exponent = 65537
hashes = ${toml(strongHashes)}
max_clock_skew = "5m"
implicit_confirm = true
confirm_wait = "5m"
# Whether a requester may ask that its certificate not be published.
allow_dont_publish = true
# How many certificates any one name can get in 24 hours. 0 is no limit.
max_per_day = 0
# Where clients may depart from RFC 9483. Unless the profile is strict, they may in some lesser ways too.
strict = false
tolerate = ${toml(usualTolerances)}
# Check the original request that a registration authority sends along. Without this line, only a strict profile does.
verify_original = true

[profiles.default.renewal]
# What an X.509 certificate is once it has been renewed: "valid", "revocation_only" or "superseded".
old_certificate = "valid"
one_at_a_time = false

[profiles.default.x509]
validity = "90d"
# By name or by OID.
key_purposes = ["serverAuth", "clientAuth", "emailProtection"]
# The OIDs of the certificate policies that each certificate asserts.
policies = []
# Whether a common name such as "Alice Example" may stand beside an allowed address or host.
display_names = true
# Each certificate names one of this many partial CRLs: 1, 16 or 256. Without this line, it names the whole CRL.
crl_shards = 16

[profiles.default.openpgp]
validity = "1y"
# Certify a key that has a weak subkey, and keep that subkey out of the directory. Without this line, the key is refused.
withhold_weak_subkeys = true
# Whether the primary key must sign the request. Otherwise its self-signatures are the proof of possession.
require_signed_request = false
# The notations and policy URIs that a requester may have put in a certification. * stands for any text.
notations = ["*"]
policy_uris = ["*"]
# Above 0, a requester may ask for a trust signature, and so become a CA for those who trust this one.
max_trust_depth = 0

[profiles.default.attribute]
validity = "1d"

# Keys that the CA generates for its requesters. max_keys is for one request, and 0 turns this off.
[profiles.default.generation]
max_keys = 4
max_modulus_bits = 4096
x509_key = "p256"
openpgp_key = "ed25519"
# How a key is encrypted: "compatible", which OpenSSL opens, or "rfc9483", which is a strict profile's default.
envelope = "compatible"

# For old keys and old devices: adds DSA, ElGamal, RSA-1024, small exponents, SHA-1, and revocation with a shared secret.
[profiles.legacy]
key_types = ${toml(keyKinds)}
min_modulus_bits = 1024
min_rsa_exponent = 3
hashes = ${toml([...strongHashes, "sha1"])}
tolerate = ${toml([...usualTolerances, "mac_rr"])}

# For S/MIME. Mail programs want a certificate policy, and this OID is derived from your domain. NSS, and so
# Thunderbird, encrypts only to RSA keys, which "certbridge enroll" makes under a profile that is for mail alone.
[profiles.smime.x509]
validity = "1y"
key_purposes = ["emailProtection"]
policies = [${toml(policyFor(domain))}]

[profiles.smime.openpgp]
withhold_weak_subkeys = true

[profiles.smime.generation]
x509_key = "rsa3072"

# For clients that keep to RFC 9483. It refuses every departure, and makes none.
[profiles.strict]
strict = true

# Holds each request until an operator runs "certbridge pending approve".
[profiles.manual]
approval = "manual"
approval_wait = "7d"
poll_interval = "10s"
`;
}
