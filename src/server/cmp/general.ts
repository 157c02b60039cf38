import { fail } from "../../base/errors.js";
import type { Ca, UnlockedCa } from "../../ca/ca.js";
import { crlAddresses, isShard } from "../../ca/config/addresses.js";
import { checkUnexpired } from "../../ca/holders/credentials.js";
import { agreementKey } from "../../ca/issuance/agreement-keys.js";
import { openPgpKeys, publishedChain, type X509Authority } from "../../ca/keys/hierarchy.js";
import { crlIssuers, currentCrl, type SignedCrl } from "../../ca/revocation/crl.js";
import { rootCrlToServe } from "../../ca/revocation/root-crl.js";
import { CrlStatusList, Crls, RootCaKeyUpdateContent } from "../../cmp/general.js";
import {
  CmpCertificate,
  CmpCertificates,
  type InfoTypeAndValue,
  infoTypes,
  SuppLangTagsValue,
  x509Choice,
} from "../../cmp/message.js";
import { agreementCurve, agreementCurves, canAgree } from "../../crypto/agreement.js";
import { specForKind } from "../../crypto/key-spec.js";
import { isOpenPgpOnly } from "../../crypto/post-quantum/algorithms.js";
import { canEncrypt, canSign, type KeyKind } from "../../crypto/public-key.js";
import { AlgorithmIdentifier, algorithmForSpec, sameKey } from "../../crypto/spki.js";
import * as der from "../../der/index.js";
import { writeCertificates } from "../../openpgp/certificate.js";
import { aes256Cbc } from "../../x509/cms/password-recipient.js";
import { directoryName, type GeneralName, sameGeneralName } from "../../x509/general-name.js";
import { type CheckedMessage, type Reply, refuseUnlessTolerated } from "./checked-message.js";
import { requestTemplate } from "./request-template.js";
import { checkUnused } from "./transactions.js";

// Answers a genm, which asks about the CA and not for a certificate.

function keyPairTypes({ profile }: CheckedMessage, isWanted: (kind: KeyKind) => boolean): Buffer | undefined {
  const algorithms = profile.key_types
    .filter((kind) => isWanted(kind) && !isOpenPgpOnly(kind))
    .map((kind) => algorithmForSpec(specForKind(kind)));
  return algorithms.length > 0 ? der.sequenceOf(AlgorithmIdentifier).write(algorithms) : undefined;
}

/** Only a holder of an OpenPGP key gets the OpenPGP ones, since other clients cannot read that choice. */
function caCertificates({ ca, certificates }: CheckedMessage): Buffer {
  const openPgp =
    certificates[0]?.kind === "openPGPCert"
      ? [...openPgpKeys(ca, 4, ca.clock()), ...openPgpKeys(ca, 6, ca.clock())]
      : [];
  return CmpCertificates.write([
    ...publishedChain(ca, ca.clock()).map(x509Choice),
    ...openPgp.map(
      ({ certificate }): CmpCertificate => ({ kind: "openPGPCert", value: writeCertificates([certificate]) }),
    ),
  ]);
}

type DatedCrl = Pick<SignedCrl, "content" | "thisUpdate">;
type CrlSource = der.Infer<typeof CrlStatusList>[number]["source"];

/** "" for the whole CRL, and undefined if the source is none of this authority's. */
function shardNamed({ config }: Ca, { id, certificate }: X509Authority, source: CrlSource): string | undefined {
  const pointNames = source.kind !== "issuer" && source.value.kind === "fullName" ? source.value.value : [];
  const names = source.kind === "issuer" ? source.value : pointNames;
  const shards = names.flatMap((name) =>
    name.kind === "uniformResourceIdentifier" ? (/\/(\w+)\.crl$/.exec(name.value)?.[1] ?? []) : [],
  );
  const isNamed = (own: GeneralName): boolean => names.some((name) => sameGeneralName(own, name));
  if (isNamed(directoryName(certificate.subject))) return "";
  return ["", ...shards.filter(isShard)].find((shard) => crlAddresses(config, id, shard).some(isNamed));
}

/** A root has no shards, and one that is offline may have no CRL yet. */
async function crlOf(ca: UnlockedCa, authority: X509Authority, shard: string): Promise<DatedCrl | undefined> {
  if (authority.role !== "root") return currentCrl(ca, authority, shard);
  const row = shard === "" ? await rootCrlToServe(ca, authority) : undefined;
  return row?.content ? { content: row.content, thisUpdate: row.this_update } : undefined;
}

/** A distribution point only names one of our own CRLs. Nothing is ever fetched. */
async function crlUpdates(checked: CheckedMessage, value: Buffer | undefined): Promise<Buffer | undefined> {
  const { ca } = checked;
  const list = der.decode(
    CrlStatusList,
    value ?? fail("unsupported_request", "The crlStatusList must say which CRL is wanted."),
    "CRLStatusList",
  );
  if (list.length > 1)
    refuseUnlessTolerated(checked, "any_question_count", "unsupported_request", "The crlStatusList must name one CRL.");
  if (list.some(({ source }) => source.kind === "issuer" && !source.value.some(({ kind }) => kind === "directoryName")))
    refuseUnlessTolerated(checked, "any_crl_source", "unsupported_request", "A CRL's issuer must be a directoryName.");
  const crls: Buffer[] = [];
  for (const authority of crlIssuers(ca)) {
    const [status] = list.flatMap((each) => {
      const shard = shardNamed(ca, authority, each.source);
      return shard === undefined ? [] : { ...each, shard };
    });
    const crl = status && (await crlOf(ca, authority, status.shard));
    if (crl && crl.thisUpdate > (status?.thisUpdate ?? Number.NEGATIVE_INFINITY)) crls.push(crl.content);
  }
  // One source can have the names of several CRLs.
  return crls.length > 0 ? Crls.write(checked.profile.strict ? crls.slice(0, list.length) : crls) : undefined;
}

/** RFC 9483 section 4.3.2. A client gets the root after its own, and asks again for the one after that. */
function rootUpdate({ ca, profile }: CheckedMessage, value: Buffer | undefined): Buffer | undefined {
  const given = value && der.decode(CmpCertificate, value, "RootCaCertValue").value;
  const roots = ca.allX509.filter(({ role }) => role === "root");
  const index = given ? roots.findIndex(({ certificate }) => certificate.der.equals(given)) : 1;
  const [next, old] = [roots[index - 1], roots[index]];
  if (next === undefined || old === undefined) return undefined;
  const link = (of: X509Authority, by: X509Authority): CmpCertificate | undefined => {
    const found = ca.allX509.find(
      (each) => each.role === "link" && each.parent === by && sameKey(each.publicKey, of.publicKey),
    );
    return found && x509Choice(found.certificate);
  };
  const newWithOld = link(next, old);
  // RFC 9483 knows no update without it, which is all that a root made without the old one's key can offer.
  if (newWithOld === undefined && profile.strict) return undefined;
  return RootCaKeyUpdateContent.write({
    newWithNew: x509Choice(next.certificate),
    newWithOld,
    oldWithNew: link(old, next),
  });
}

/** On the curve of the requester's own certificate, or else on the first that its profile takes. */
async function agreementCertificate({
  ca,
  requester: { signer },
  profile,
}: CheckedMessage): Promise<Buffer | undefined> {
  const own = signer && canAgree(signer.publicKey) ? [agreementCurve(signer.publicKey)] : [];
  const curve = [...own, ...agreementCurves].find((each) => profile.key_types.includes(each));
  return curve && (await agreementKey(ca, curve)).certificate.der;
}

/** RFC 9810 section 5.3.19.13. The CA's texts are in English. */
function chooseLanguage(_: CheckedMessage, value: Buffer | undefined): Buffer {
  const offered = value === undefined ? [] : der.decode(SuppLangTagsValue, value, "SuppLangTagsValue");
  const english = offered.find((tag) => /^en(-[a-z0-9]{1,8}){0,8}$/i.test(tag));
  return SuppLangTagsValue.write([
    english ?? fail("unsupported_request", 'This CA answers only in English. Offer "en".'),
  ]);
}

interface Topic {
  /** For a question that has a value: the type of its answer. */
  readonly answerType?: string;
  answer(checked: CheckedMessage, value: Buffer | undefined): Buffer | undefined | Promise<Buffer | undefined>;
}

const topics: ReadonlyMap<string, Topic> = new Map<string, Topic>([
  [infoTypes.signKeyPairTypes, { answer: (checked) => keyPairTypes(checked, canSign) }],
  [infoTypes.encKeyPairTypes, { answer: (checked) => keyPairTypes(checked, canEncrypt) }],
  [infoTypes.preferredSymmAlg, { answer: () => AlgorithmIdentifier.write({ algorithm: aes256Cbc }) }],
  [infoTypes.currentCRL, { answer: async ({ ca }) => (await currentCrl(ca, ca.issuing)).content }],
  [infoTypes.caProtEncCert, { answer: agreementCertificate }],
  [infoTypes.suppLangTags, { answerType: infoTypes.suppLangTags, answer: chooseLanguage }],
  [infoTypes.caCerts, { answer: caCertificates }],
  [infoTypes.certReqTemplate, { answer: requestTemplate }],
  [infoTypes.rootCaCert, { answerType: infoTypes.rootCaKeyUpdate, answer: rootUpdate }],
  [infoTypes.crlStatusList, { answerType: infoTypes.crls, answer: crlUpdates }],
]);

/** For an empty genm, which leaves the choice to the CA. The CRL is left out: it can outgrow what clients take. */
const usualTypes = [
  infoTypes.signKeyPairTypes,
  infoTypes.encKeyPairTypes,
  infoTypes.preferredSymmAlg,
  infoTypes.caCerts,
];

/** genm (RFC 9483 section 4.3). It changes nothing, so its transactionID is not stored. */
export async function handleGeneral(checked: CheckedMessage, asked: readonly InfoTypeAndValue[]): Promise<Reply> {
  const { ca, requester, transactionId } = checked;
  if (requester.credential !== undefined) {
    refuseUnlessTolerated(checked, "mac_genm", "wrong_protection", "A genm must be signed.");
    checkUnexpired(requester.credential, ca.clock());
  }
  await checkUnused(ca, transactionId);
  if (asked.length !== 1)
    refuseUnlessTolerated(checked, "any_question_count", "unsupported_request", "A genm must ask one thing.");
  if (new Set(asked.map(({ infoType }) => infoType)).size < asked.length)
    fail("unsupported_request", "The genm asks the same thing twice.");

  const answers: InfoTypeAndValue[] = [];
  const unsupported: string[] = [];
  for (const { infoType, infoValue } of asked.length > 0
    ? asked
    : usualTypes.map((type): InfoTypeAndValue => ({ infoType: type }))) {
    const topic = topics.get(infoType);
    if (topic === undefined) unsupported.push(infoType);
    else if (infoValue !== undefined && topic.answerType === undefined)
      fail("unsupported_request", `The infoType ${infoType} takes no infoValue.`);
    else answers.push({ infoType: topic.answerType ?? infoType, infoValue: await topic.answer(checked, infoValue) });
  }
  if (unsupported.length > 0)
    answers.push({
      infoType: infoTypes.unsupportedOIDs,
      infoValue: der.sequenceOf(der.objectIdentifier).write(unsupported),
    });
  return { body: { kind: "genp", value: answers } };
}
