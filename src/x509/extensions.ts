import { fail } from "../base/errors.js";
import * as der from "../der/index.js";
import { GeneralName, GeneralNames } from "./general-name.js";
import { AttributeTypeAndValue } from "./name.js";

export const Extensions = der.sequenceOf(
  der.sequence({
    extnID: der.objectIdentifier,
    critical: der.withDefault(der.boolean, false),
    extnValue: der.octetString,
  }),
  1,
);
export type Extension = der.Infer<typeof Extensions>[number];

export interface ExtensionType<T> {
  readonly oid: string;
  create(value: T, critical?: boolean): Extension;
  find(extensions: readonly Extension[] | undefined, mode: der.Mode): T | undefined;
}

export function extensionType<T>(name: string, oid: string, codec: der.Codec<T>): ExtensionType<T> {
  return {
    oid,
    create: (value, critical = false) => ({ extnID: oid, critical, extnValue: codec.write(value) }),
    find(extensions, mode) {
      const [found, second] = extensions?.filter(({ extnID }) => extnID === oid) ?? [];
      // Two readers could each take a different one (RFC 5280 section 4.2).
      if (second !== undefined) fail("malformed_der", `The ${name} extension appears twice.`);
      return found && der.decode(codec, found.extnValue, name, mode);
    },
  };
}

const keyUsageNames = [
  "digitalSignature",
  "nonRepudiation",
  "keyEncipherment",
  "dataEncipherment",
  "keyAgreement",
  "keyCertSign",
  "cRLSign",
  "encipherOnly",
  "decipherOnly",
] as const;

export type KeyUsage = (typeof keyUsageNames)[number];

export const keyPurposes = {
  serverAuth: "1.3.6.1.5.5.7.3.1",
  clientAuth: "1.3.6.1.5.5.7.3.2",
  codeSigning: "1.3.6.1.5.5.7.3.3",
  emailProtection: "1.3.6.1.5.5.7.3.4",
  ipsecIKE: "1.3.6.1.5.5.7.3.17",
  cmcCA: "1.3.6.1.5.5.7.3.27",
  cmcRA: "1.3.6.1.5.5.7.3.28",
  cmKGA: "1.3.6.1.5.5.7.3.32",
} as const;

export const caIssuersMethod = "1.3.6.1.5.5.7.48.2";

/** The reasons of RFC 5280 section 5.3.1. */
export const revocationReasons = {
  unspecified: 0,
  keyCompromise: 1,
  cACompromise: 2,
  affiliationChanged: 3,
  superseded: 4,
  cessationOfOperation: 5,
  certificateHold: 6,
  privilegeWithdrawn: 9,
} as const;

/** The code that takes a certificate off hold. */
export const removeFromCrl = 8;

export type RevocationReason = keyof typeof revocationReasons;

export const subjectKeyIdentifier = extensionType("subjectKeyIdentifier", "2.5.29.14", der.octetString);
export const keyUsage = extensionType("keyUsage", "2.5.29.15", der.namedBits(keyUsageNames));
export const subjectAltName = extensionType("subjectAltName", "2.5.29.17", GeneralNames);
export const issuerAltName = extensionType("issuerAltName", "2.5.29.18", GeneralNames);
export const crlNumber = extensionType("cRLNumber", "2.5.29.20", der.bigInteger);
export const reasonCode = extensionType("reasonCode", "2.5.29.21", der.enumerated);
export const extendedKeyUsage = extensionType("extKeyUsage", "2.5.29.37", der.sequenceOf(der.objectIdentifier, 1));

export const basicConstraints = extensionType(
  "basicConstraints",
  "2.5.29.19",
  der.sequence({ cA: der.withDefault(der.boolean, false), pathLenConstraint: der.optional(der.integer) }),
);

export const authorityKeyIdentifier = extensionType(
  "authorityKeyIdentifier",
  "2.5.29.35",
  der.sequence({
    keyIdentifier: der.optional(der.implicit(0, der.octetString)),
    authorityCertIssuer: der.optional(der.implicit(1, GeneralNames)),
    authorityCertSerialNumber: der.optional(der.implicit(2, der.bigInteger)),
  }),
);

export const DistributionPointName = der.choice({
  fullName: der.implicit(0, GeneralNames),
  nameRelativeToCRLIssuer: der.implicit(1, der.setOf(AttributeTypeAndValue, 1)),
});

export const reasonFlags = [
  "unused",
  "keyCompromise",
  "cACompromise",
  "affiliationChanged",
  "superseded",
  "cessationOfOperation",
  "certificateHold",
  "privilegeWithdrawn",
  "aACompromise",
] as const;

export type ReasonFlag = (typeof reasonFlags)[number];
export const ReasonFlags = der.namedBits(reasonFlags);

/** RFC 5280 section 4.2.1.13. */
export const crlDistributionPoints = extensionType(
  "cRLDistributionPoints",
  "2.5.29.31",
  der.sequenceOf(
    der.sequence({
      distributionPoint: der.optional(der.explicit(0, DistributionPointName)),
      reasons: der.optional(der.implicit(1, ReasonFlags)),
      cRLIssuer: der.optional(der.implicit(2, GeneralNames)),
    }),
    1,
  ),
);

export const authorityInfoAccess = extensionType(
  "authorityInfoAccess",
  "1.3.6.1.5.5.7.1.1",
  der.sequenceOf(der.sequence({ accessMethod: der.objectIdentifier, accessLocation: GeneralName }), 1),
);
