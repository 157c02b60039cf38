import { hex } from "../../../base/bytes.js";
import { attempt, CertbridgeError, fail, failOnAny, failWithAll, within } from "../../../base/errors.js";
import { verifyingAhead } from "../../../crypto/post-quantum/verifying-ahead.js";
import { type Certificate, type Component, mergeCertificates, packetsOf } from "../../../openpgp/certificate.js";
import { publicKeyOf } from "../../../openpgp/key.js";
import { makePacket, packetTypes, readPackets, writePackets } from "../../../openpgp/packet.js";
import { withSecrets } from "../../../openpgp/secret/packet.js";
import { bindSubkey, signingKey } from "../../../openpgp/self-signing.js";
import { isRevocation, signaturesIn } from "../../../openpgp/signature.js";
import { makeSignature } from "../../../openpgp/signing.js";
import { certificateIn, readTemplate, type Template } from "../../../openpgp/template/read.js";
import { issuanceStates, lastAmended } from "../../../store/certificates.js";
import { contentTypes } from "../../../x509/bundle.js";
import { identityOf, keyTerms, ownKeyTerms, userIdTerms } from "../../holders/search-terms.js";
import { grantCertification, powersIn } from "../../policy/certification.js";
import { holderNamesIn } from "../../policy/holder-names.js";
import { checkNoProof, type Proof, possessionBy } from "../../policy/keys.js";
import { selfSignatureBudget } from "../../policy/openpgp-key.js";
import { authoriseUserId } from "../../policy/user-id.js";
import { authoriseGeneration } from "./generated-keys.js";
import { generateOpenPgpKey, planSubkeys } from "./openpgp-new-keys.js";
import { newPrimary, ownPrimary, type Primary } from "./openpgp-primary.js";
import { type Wanted, wantedUserIds } from "./openpgp-user-ids.js";
import type { Authorised, Context } from "./steps.js";

// Judges a request for an OpenPGP certification (RFC 4212 section 2.2).

export interface OpenPgpRequest {
  readonly kind: "openpgp";
  /** An OpenPGP CertTemplate (RFC 4212 section 2.2.1). */
  readonly template: Buffer;
  readonly proof: Proof | undefined;
}

/** Room for the best-connected keys in the web of trust, whose third-party packets are dropped unread. */
const maximumPackets = 10_000;

function parseTemplate(bytes: Buffer): Template {
  return within("The OpenPGP template cannot be used", () => {
    const packets = readPackets(bytes);
    if (packets.length > maximumPackets)
      fail("too_large", `it has over ${maximumPackets} packets. Export it with --export-options export-minimal.`);
    return readTemplate(packets);
  });
}

/** The signature is not verified, since this decides only whether a refusal mentions the User ID. */
function seemsRevoked(certificate: Certificate | undefined, { packet }: Wanted): boolean {
  const followers = certificate?.components.find((each) => each.packet.body.equals(packet.body))?.followers ?? [];
  return signaturesIn(followers).some(({ type }) => isRevocation(type));
}

/** All or nothing: whatever cannot be granted ends the request (RFC 4212 section 2.2.2). */
async function authorise(context: Context, { template: bytes, proof }: OpenPgpRequest): Promise<Authorised> {
  const { ca, requester, profile, now } = context;
  const template = parseTemplate(bytes);
  const asked = wantedUserIds(requester, template);
  const brought = certificateIn(template);
  if (brought === undefined) checkNoProof(proof);
  const judgeName = ({ packet }: Wanted): string | CertbridgeError =>
    attempt(() => authoriseUserId(requester.scope, packet.body));
  const judgeKey = (notes: string[]): Primary =>
    brought
      ? ownPrimary(context, template, brought, { asked, proof }, notes)
      : newPrimary(context, template, asked, notes);
  const { primary, changes } = await verifyingAhead(() => {
    const notes: string[] = [];
    return { primary: attempt(() => judgeKey(notes)), changes: notes };
  }, selfSignatureBudget());
  // Its holder should not mend the key only to learn that a name is refused too.
  if (primary instanceof CertbridgeError)
    failWithAll(primary, asked.filter((each) => !seemsRevoked(brought, each)).map(judgeName));
  const texts = primary.wanted.map(judgeName);
  failOnAny(texts);
  const names = [...new Set(texts.filter((text) => typeof text === "string"))];

  const authority = ca.openPgp[primary.key.version === 6 ? 6 : 4];
  const own = "spec" in primary.key ? undefined : primary.key;
  const id = own && hex(own.fingerprint);
  const earliest = id === undefined ? 0 : lastAmended(await issuanceStates(ca.store.read, id)) + 1;
  // Each change is dated after the last, so a stream of them would push every later one into the future.
  if (earliest > now + profile.max_clock_skew)
    fail("unavailable", "The key's certifications have changed too often just now. Try again in a few minutes.");
  const certifications = primary.wanted.flatMap(({ packet, templates }) =>
    (templates.length > 0 ? templates : [undefined]).map((each) => ({
      packet,
      ...grantCertification({ profile, authority, now, earliest, changes }, primary.subject, each),
    })),
  );
  const subkeys = planSubkeys(context, template, primary.key, changes);
  const count = subkeys.length + Number(brought === undefined);
  const deliverKey = count > 0 ? authoriseGeneration(context, count) : undefined;

  return {
    kind: "openpgp",
    names,
    holderNames: holderNamesIn(names),
    powers: powersIn(certifications, now),
    authority: authority.id,
    key: primary.description,
    generatesKeys: count > 0,
    keys: [...(own ? [own] : []), ...primary.subkeys].map(identityOf),
    possession: own ? possessionBy(proof) : "proved",
    openPgpKey: id === undefined ? undefined : { id, revokedSubkeys: primary.revokedSubkeys.map(identityOf) },
    changes,
    async checkApprover({ scope }) {
      for (const name of names) authoriseUserId(scope, Buffer.from(name));
    },
    async sign() {
      const { key, certificate, secret } = await primary.obtain();
      const secrets = secret === undefined ? [] : [secret];
      const added: Component[] = [];
      // One at a time, so that a request holds one place in the queue for generation.
      for (const plan of subkeys) {
        const subkey = await generateOpenPgpKey(plan);
        secrets.push(subkey);
        // Under the requester's own primary key it stays unbound (section 2.2.3).
        const followers = secret === undefined ? [] : [await bindSubkey(signingKey(secret), subkey, plan.terms)];
        added.push({ packet: makePacket(packetTypes.publicSubkey, subkey.key.body), followers });
      }
      for (const { packet, ...request } of certifications) {
        added.push({
          packet,
          followers: [await makeSignature(authority, { primary: key, identity: packet }, request)],
        });
      }
      const whole = mergeCertificates(certificate, { primary: certificate.primary, components: added });
      const packets = packetsOf(whole);
      const generated = secrets.filter((each) => each !== secret).map((each) => each.key);
      return {
        id: hex(key.fingerprint),
        authority: authority.id,
        publicKey: publicKeyOf(key),
        subkeys: [...primary.subkeys, ...generated].map(identityOf),
        terms: [...keyTerms(whole), ...ownKeyTerms([...primary.signingSubkeys, ...generated]), ...userIdTerms(names)],
        content: writePackets(packets),
        notBefore: Math.min(...certifications.map(({ created }) => created)),
        notAfter: Math.max(...certifications.map(({ ends }) => ends)),
        envelope: await deliverKey?.({
          type: contentTypes.data,
          bytes: writePackets(await withSecrets(packets, secrets)),
        }),
      };
    },
  };
}

export function authoriseOpenPgp(context: Context, request: OpenPgpRequest): Promise<Authorised> {
  return authorise(context, request).catch((error: unknown) => {
    // A fault in the packets is a fault in the template, since the message around them was read.
    const isInPackets = error instanceof CertbridgeError && error.code === "malformed_openpgp";
    throw isInPackets ? new CertbridgeError("bad_template", error.message) : error;
  });
}
