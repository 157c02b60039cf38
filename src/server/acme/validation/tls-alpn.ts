import { once } from "node:events";
import { connect } from "node:tls";
import { attempt as attempted, fail } from "../../../base/errors.js";
import { digest } from "../../../crypto/hashes.js";
import { octetString } from "../../../der/index.js";
import { parseCertificate } from "../../../x509/certificate.js";
import { parseIpAddress, sameGeneralName } from "../../../x509/general-name.js";
import { generalNameOf, type Identifier } from "./identifiers.js";
import { type Attempt, reach } from "./network.js";

// tls-alpn-01 (RFC 8737).

const protocol = "acme-tls/1";
const acmeIdentifier = "1.3.6.1.5.5.7.1.31";

/** TLS cannot name an IP address, so that goes by its name in the reverse DNS. */
function serverName({ type, value }: Identifier): string {
  const bytes = type === "ip" ? parseIpAddress(value) : undefined;
  if (bytes === undefined) return value;
  if (bytes.length === 4) return `${[...bytes].reverse().join(".")}.in-addr.arpa`;
  return `${[...bytes.toString("hex")].reverse().join(".")}.ip6.arpa`;
}

function proves(bytes: Buffer, { identifier, keyAuthorization }: Attempt): boolean {
  const { altNames, extensions } = parseCertificate(bytes);
  const expected = octetString.write(digest("sha256", Buffer.from(keyAuthorization)));
  const proof = extensions.find(({ extnID }) => extnID === acmeIdentifier);
  const isForName = altNames.length === 1 && altNames.every((name) => sameGeneralName(name, generalNameOf(identifier)));
  return isForName && proof?.critical === true && proof.extnValue.equals(expected);
}

export async function validateTlsAlpn(attempt: Attempt): Promise<void> {
  const { identifier, settings, signal } = attempt;
  const place = `${identifier.value} on port ${settings.tls_port}`;
  const socket = connect({
    socket: await reach(attempt, identifier, settings.tls_port),
    servername: serverName(identifier),
    ALPNProtocols: [protocol],
    minVersion: "TLSv1.2",
    rejectUnauthorized: false,
  }).on("error", () => undefined);
  const isAgreed = await once(socket, "secureConnect", { signal }).then(
    () => socket.alpnProtocol === protocol,
    () => false,
  );
  if (!isAgreed) fail("challenge_tls", `${place} did not agree on TLS with the protocol ${protocol}.`);
  const certificate = socket.getPeerX509Certificate()?.raw;
  if (certificate === undefined || attempted(() => proves(certificate, attempt)) !== true)
    fail(
      "challenge_failed",
      `${place} must show a certificate for that name alone, with the key authorization in a critical acmeIdentifier.`,
    );
}
