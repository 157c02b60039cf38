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

/** RFC 5280 section 5.1. */
const TbsCertList = der.sequence({
  version: der.optional(der.integer),
  signature: AlgorithmIdentifier,
  issuer: Name,
  thisUpdate: Time,
  nextUpdate: der.optional(Time),
  revokedCertificates: der.optional(
    der.sequenceOf(
      der.sequence({
        userCertificate: der.bigInteger,
        revocationDate: Time,
        crlEntryExtensions: der.optional(Extensions),
      }),
      1,
    ),
  ),
  crlExtensions: der.optional(der.explicit(0, Extensions)),
});

export interface CrlFields {
  readonly number: number;
  readonly thisUpdate: Seconds;
  readonly nextUpdate: Seconds;
  readonly entries: readonly { readonly serial: string; readonly time: Seconds; readonly reason: RevocationReason }[];
}

export function signCrl({ number, thisUpdate, nextUpdate, entries }: CrlFields, issuer: Issuer): Promise<Buffer> {
  const revoked = entries.map(({ serial, time, reason }) => ({
    userCertificate: BigInt(`0x${serial}`),
    revocationDate: time,
    crlEntryExtensions: reason === "unspecified" ? undefined : [reasonCode.create(revocationReasons[reason])],
  }));
  return signStructure(issuer.signer, (signature) =>
    TbsCertList.write({
      version: 1,
      signature,
      issuer: issuer.name,
      thisUpdate,
      nextUpdate,
      revokedCertificates: revoked.length > 0 ? revoked : undefined,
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
