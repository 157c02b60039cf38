import { noBytes } from "../base/bytes.js";
import { memo } from "../base/memo.js";
import type { Seconds } from "../base/time.js";
import { AlgorithmIdentifier } from "../crypto/spki.js";
import * as der from "../der/index.js";
import { checkSameAlgorithm, formatSerial, Signed } from "./certificate.js";
import {
  crlNumber,
  type Extension,
  Extensions,
  type RevocationReason,
  reasonCode,
  removeFromCrl,
  revocationReasons,
} from "./extensions.js";
import { Name } from "./name.js";
import { type Issuer, issuerKeyExtension, signStructure } from "./sign.js";
import { Time } from "./time.js";

const RevokedCertificate = der.sequence({
  userCertificate: der.bigInteger,
  revocationDate: Time,
  crlEntryExtensions: der.optional(Extensions),
});

/** RFC 5280 section 5.1. */
const tbsCertList = <Entry>(entry: der.Codec<Entry>) =>
  der.sequence({
    version: der.optional(der.integer),
    signature: AlgorithmIdentifier,
    issuer: Name,
    thisUpdate: Time,
    nextUpdate: der.optional(Time),
    revokedCertificates: der.optional(der.sequenceOf(entry, 1)),
    crlExtensions: der.optional(der.explicit(0, Extensions)),
  });
const [TbsCertList, EncodedTbsCertList] = [tbsCertList(RevokedCertificate), tbsCertList(der.opaqueSequence)];

const reasonExtensions = memo(
  (reason: RevocationReason): Buffer =>
    reason === "unspecified" ? noBytes : Extensions.write([reasonCode.create(revocationReasons[reason])]),
);

/** A `RevokedCertificate` with a positive serial number. Its parts are joined by hand, since a CRL can have very many. */
export function encodeCrlEntry(serial: string, revocationDate: Seconds, reason: RevocationReason): Buffer {
  return der.writeElement(0x30, [
    der.unsignedInteger.write(Buffer.from(serial, "hex")),
    Time.write(revocationDate),
    reasonExtensions(reason),
  ]);
}

export interface CrlFields {
  readonly number: number;
  readonly thisUpdate: Seconds;
  readonly nextUpdate: Seconds;
  /** Encoded. Each buffer may hold several, one after another. */
  readonly entries: readonly Buffer[];
}

export function signCrl({ number, thisUpdate, nextUpdate, entries }: CrlFields, issuer: Issuer): Promise<Buffer> {
  return signStructure(issuer.signer, (signature) =>
    EncodedTbsCertList.write({
      version: 1,
      signature,
      issuer: issuer.name,
      thisUpdate,
      nextUpdate,
      revokedCertificates: entries.length > 0 ? entries : undefined,
      crlExtensions: [issuerKeyExtension(issuer), crlNumber.create(BigInt(number))],
    }),
  );
}

export interface CrlEntry {
  readonly time: Seconds;
  readonly reason: string;
  readonly extensions: readonly Extension[];
}

export interface Crl {
  readonly der: Buffer;
  readonly signed: der.Infer<typeof Signed>;
  readonly issuer: Name;
  readonly number: bigint | undefined;
  readonly thisUpdate: Seconds;
  readonly nextUpdate: Seconds | undefined;
  readonly extensions: readonly Extension[];
  /** By serial number. */
  readonly entries: ReadonlyMap<string, CrlEntry>;
}

const reasonNames = new Map(
  Object.entries({ ...revocationReasons, removeFromCRL: removeFromCrl, aACompromise: 10 }).map(([name, code]) => [
    code,
    name,
  ]),
);

export function reasonName(code: number): string {
  return reasonNames.get(code) ?? `reason ${code}`;
}

export function parseCrl(bytes: Buffer): Crl {
  const signed = der.decode(Signed, bytes, "CertificateList", "lenient");
  const tbs = der.decode(TbsCertList, signed.toBeSigned, "CertificateList.tbsCertList", "lenient");
  checkSameAlgorithm(tbs.signature, signed);
  const { issuer, thisUpdate, nextUpdate, revokedCertificates = [], crlExtensions: extensions = [] } = tbs;
  const entries = revokedCertificates.map(
    ({ userCertificate, revocationDate, crlEntryExtensions = [] }): [string, CrlEntry] => {
      const code = reasonCode.find(crlEntryExtensions, "lenient") ?? 0;
      const reason = reasonName(code);
      return [formatSerial(userCertificate), { time: revocationDate, reason, extensions: crlEntryExtensions }];
    },
  );
  return {
    der: bytes,
    signed,
    issuer,
    number: crlNumber.find(extensions, "lenient"),
    thisUpdate,
    nextUpdate,
    extensions,
    entries: new Map(entries),
  };
}
