import { fail } from "../../base/errors.js";
import type { Seconds } from "../../base/time.js";
import { minute } from "../../base/time.js";
import { keyCreationExtension } from "../../bridge/key.js";
import { buildTemplate } from "../../bridge/openpgp-template.js";
import type { Ca, UnlockedCa } from "../../ca/ca.js";
import { operatorId, operatorRequester } from "../../ca/holders/authentication/operator.js";
import { findIssuances } from "../../ca/holders/inventory.js";
import { issuanceOrigin } from "../../ca/holders/record.js";
import { profileOf } from "../../ca/holders/requester.js";
import type { Subject } from "../../ca/issuance/authorising/subject.js";
import { mergeVetted } from "../../directory/merging.js";
import { enrolledCopy } from "../../directory/published.js";
import { parseCertificate as parseOpenPgp } from "../../openpgp/certificate.js";
import { writePackets } from "../../openpgp/packet.js";
import type { CertificateRow, Issuance } from "../../store/certificates.js";
import { certificateAt } from "../../store/certificates.js";
import { findUpload } from "../../store/directory.js";
import { parseCertificate } from "../../x509/certificate.js";
import { extendedKeyUsage, keyUsage, subjectAltName } from "../../x509/extensions.js";
import type { GeneralName } from "../../x509/general-name.js";
import { newRequest, type Order } from "./order.js";
import { addressesOf } from "./request-file.js";

// Renews what an operator issued, from the record alone. The key proved itself when it was first certified.

const isOperators = ({ requester_id, state }: Issuance): boolean => requester_id === operatorId && state === "valid";

/** Its latest issuance on an operator's word. */
async function findOwn(ca: Ca, wanted: string): Promise<CertificateRow> {
  const rows = await findIssuances(ca, wanted);
  const own = rows.filter(({ requester_id }) => requester_id === operatorId);
  if (own.length === 0)
    fail(
      "not_the_owner",
      `${rows[0].id} did not come from "certbridge issue", so its holder renews it, with "certbridge renew".`,
    );
  return own.findLast(isOperators) ?? refuseRevoked(rows[0].id);
}

function refuseRevoked(id: string): never {
  return fail("already_revoked", `${id} is revoked or on hold, and so is not renewed. Issue it anew if you mean to.`);
}

/** One that had all that its profile allowed then gets all that it allows now. A shorter one stays as short. */
function lifetimeLike({ issued, not_after }: CertificateRow, longest: Seconds): Seconds | undefined {
  const lifetime = not_after - issued;
  return lifetime < longest - minute ? lifetime : undefined;
}

function x509Again(
  ca: Ca,
  row: CertificateRow,
  lifetime: Seconds | undefined,
): [Subject, spelled: readonly GeneralName[]] {
  const { subject, publicKey, altNames, extensions } = parseCertificate(row.content);
  const kept = [subjectAltName.oid, keyUsage.oid, extendedKeyUsage.oid, keyCreationExtension.oid];
  const request: Subject = {
    kind: "x509",
    subject,
    key: { publicKey },
    proof: { kind: "vouched" },
    issuer: undefined,
    validity: lifetime === undefined ? {} : { notAfter: ca.clock() + lifetime },
    extensions: extensions.filter(({ extnID }) => kept.includes(extnID)),
    ignoredFields: [],
  };
  return [request, altNames];
}

/** The key is taken as the directory has it, since its holder may have extended it or revoked a User ID. */
async function openPgpAgain(
  ca: Ca,
  row: CertificateRow,
  lifetime: Seconds | undefined,
): Promise<[Subject, spelled: readonly GeneralName[]]> {
  const upload = await findUpload(ca.store.read, row.id);
  const issuances = await findIssuances(ca, row.id);
  const key = mergeVetted(await enrolledCopy(issuances), upload ? [parseOpenPgp(upload.content)] : [], ca.clock());
  // One that ran out before the last issuance was left out of that on purpose.
  const standing = issuances.filter((each) => isOperators(each) && each.not_after >= row.issued);
  const userIds = [...new Set(standing.flatMap((each): string[] => JSON.parse(each.names)))];
  const template = writePackets(buildTemplate({ key, userIds, isExact: true, lifetime }, ca.clock()));
  return [{ kind: "openpgp", template, proof: { kind: "vouched" } }, addressesOf(userIds)];
}

export async function reissueOrder(ca: UnlockedCa, actor: string, id: string, validity?: Seconds): Promise<Order> {
  const row = await findOwn(ca, id);
  const profile = profileOf(ca, { profileName: row.profile });
  const lifetime = validity ?? lifetimeLike(row, profile[row.kind].validity);
  const [subject, spelled] = row.kind === "x509" ? x509Again(ca, row, lifetime) : await openPgpAgain(ca, row, lifetime);
  return {
    requester: operatorRequester(ca, { actor, profileName: row.profile, spelled, origins: [issuanceOrigin(row)] }),
    request: newRequest(subject),
    async checkAgain(writer) {
      if ((await certificateAt(writer, row.sequence)).state === "revoked") refuseRevoked(row.id);
    },
  };
}
