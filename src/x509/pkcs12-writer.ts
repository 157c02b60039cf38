import { hash } from "node:crypto";
import * as asn1 from "asn1js";
import * as pki from "pkijs";
import { noBytes } from "../base/bytes.js";
import type { PrivateKey } from "../crypto/private-key.js";
import { exportPkcs8 } from "../crypto/private-key.js";
import type { AlgorithmIdentifier } from "../crypto/spki.js";
import { contentTypes } from "./bundle.js";
import type { Certificate } from "./certificate.js";
import { encryptWith, macWith, newMacTerms } from "./password-ciphers.js";
import { bagTypes, friendlyNameType, x509Certificate } from "./pkcs12.js";

// Writes a key and its certificates as PKCS#12 (RFC 7292). PKI.js builds the structures, and is loaded only with this file.

export interface Pkcs12Content {
  readonly key: PrivateKey;
  /** The key's own comes first. */
  readonly certificates: readonly Pick<Certificate, "der">[];
  readonly friendlyName: string;
}

const localKeyIdType = "1.2.840.113549.1.9.21";

const octets = (bytes: Buffer): asn1.OctetString => new asn1.OctetString({ valueHex: new Uint8Array(bytes) });
const encode = (value: { toSchema(): asn1.AsnType }): Buffer => Buffer.from(value.toSchema().toBER());

function identifierOf({ algorithm, parameters = noBytes }: AlgorithmIdentifier): pki.AlgorithmIdentifier {
  return new pki.AlgorithmIdentifier({
    algorithmId: algorithm,
    algorithmParams: asn1.fromBER(new Uint8Array(parameters)).result,
  });
}

const asData = (bytes: Buffer): pki.ContentInfo =>
  new pki.ContentInfo({ contentType: contentTypes.data, content: octets(bytes) });

/** From its bytes, since PKI.js would encode a parsed one anew. */
function certificateBag({ der }: Pick<Certificate, "der">, bagAttributes?: pki.Attribute[]): pki.SafeBag {
  const bagValue = new pki.CertBag({ certId: x509Certificate, certValue: octets(der) });
  return new pki.SafeBag({ bagId: bagTypes.certificate, bagValue, ...(bagAttributes && { bagAttributes }) });
}

/** Only the key is encrypted, since the certificates are public. */
export function writePkcs12(
  { key, certificates, friendlyName }: Pkcs12Content,
  passphrase: string,
  isLegacy: boolean,
): Buffer {
  // These tie the key to its certificate. DER wants a SET in order.
  const keyId = hash("sha1", certificates[0]?.der ?? noBytes, "buffer");
  const bagAttributes = [
    new pki.Attribute({ type: localKeyIdType, values: [octets(keyId)] }),
    new pki.Attribute({ type: friendlyNameType, values: [new asn1.BmpString({ value: friendlyName })] }),
  ].sort((left, right) => encode(left).compare(encode(right)));

  const { identifier, data } = encryptWith(exportPkcs8(key), passphrase, isLegacy);
  const bagValue = new pki.PKCS8ShroudedKeyBag({
    encryptionAlgorithm: identifierOf(identifier),
    encryptedData: octets(data),
  });
  const groups = [
    certificates.map((each, index) => certificateBag(each, index === 0 ? bagAttributes : undefined)),
    [new pki.SafeBag({ bagId: bagTypes.shroudedKey, bagValue, bagAttributes })],
  ];
  const safeContents = groups.map((safeBags) => asData(encode(new pki.SafeContents({ safeBags }))));
  const safe = encode(new pki.AuthenticatedSafe({ safeContents }));

  const mac = newMacTerms(isLegacy);
  const digest = octets(macWith(mac.identifier, mac.terms, safe, passphrase));
  const macData = new pki.MacData({
    mac: new pki.DigestInfo({ digestAlgorithm: identifierOf(mac.identifier), digest }),
    macSalt: octets(mac.terms.salt),
    iterations: mac.terms.iterations,
  });
  return encode(new pki.PFX({ version: 3, authSafe: asData(safe), macData }));
}
