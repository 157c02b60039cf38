import { once } from "node:events";
import { isIP } from "node:net";
import { connect, type DetailedPeerCertificate } from "node:tls";
import { attempt } from "../../base/errors.js";
import { runsInJavaScript } from "../../crypto/post-quantum/operations.js";
import { isSignedWithMlDsa, parseCertificate } from "../../x509/certificate.js";

// Finds out whether an HTTPS certificate was refused because this Node.js has no ML-DSA. No root would mend that.

const handshakeMilliseconds = 5000;

/** A self-signed certificate is its own `issuerCertificate`. */
function chainFrom(leaf: DetailedPeerCertificate): Buffer[] {
  const chain = new Set<DetailedPeerCertificate>();
  for (let next = leaf; next?.raw !== undefined && !chain.has(next); next = next.issuerCertificate) chain.add(next);
  return [...chain].map(({ raw }) => raw);
}

/** The error of a refused handshake has no certificates, so this makes another. It sends nothing after it. */
async function presentedChain({ hostname, port }: URL): Promise<Buffer[]> {
  const host = hostname.replace(/^\[|\]$/g, "");
  const servername = isIP(host) ? undefined : host;
  const socket = connect({ host, port: Number(port || 443), servername, rejectUnauthorized: false });
  try {
    await once(socket, "secureConnect", { signal: AbortSignal.timeout(handshakeMilliseconds) });
    return chainFrom(socket.getPeerCertificate(true));
  } catch {
    return [];
  } finally {
    socket.destroy();
  }
}

/** What to do about a certificate that is not trusted: a newer Node.js if that is what it takes, or else `usual`. */
export async function remedyForDistrust(url: URL, usual: string): Promise<string> {
  if (!runsInJavaScript("mldsa65")) return usual;
  const chain = await presentedChain(url);
  const isUnderMlDsa = chain.some((bytes) => attempt(() => isSignedWithMlDsa(parseCertificate(bytes))) === true);
  return isUnderMlDsa
    ? `Its chain has ML-DSA, which Node.js ${process.versions.node} cannot check in TLS. Use Node.js 24 or later.`
    : usual;
}
