import { AlgorithmIdentifier } from "../../src/crypto/spki.js";
import * as der from "../../src/der/index.js";
import { parseSerial } from "../../src/x509/certificate.js";
import { certificateIssuer, parseCrl } from "../../src/x509/crl.js";
import { deltaCrlIndicator, issuingDistributionPoint } from "../../src/x509/crl-scope.js";
import { crlNumber, Extensions, reasonCode } from "../../src/x509/extensions.js";
import { directoryName } from "../../src/x509/general-name.js";
import { Name } from "../../src/x509/name.js";
import { issuerKeyExtension, signStructure } from "../../src/x509/sign.js";
import { Time } from "../../src/x509/time.js";
import { epoch } from "./keys.js";

const sequence = (...parts) => der.writeElement(0x30, parts);

const wholeScope = {
  onlyContainsUserCerts: false,
  onlyContainsCACerts: false,
  indirectCRL: false,
  onlyContainsAttributeCerts: false,
};

function entry({ serial, reason = 1, issuer = undefined }) {
  const named = issuer ? [certificateIssuer.create([directoryName(issuer)], true)] : [];
  const extensions = Extensions.write([reasonCode.create(reason), ...named]);
  return sequence(der.bigInteger.write(parseSerial(serial)), Time.write(epoch - 500), extensions);
}

/** A CRL with what the CA's own never have: a scope, a base that it is a delta of, and other issuers' entries. */
export async function anyCrl(issuer, { entries = [], number = 1n, from = -100, until = 100, ...rest } = {}) {
  const { scope, base, extensions = [] } = rest;
  const all = [
    issuerKeyExtension(issuer),
    crlNumber.create(number),
    ...(scope ? [issuingDistributionPoint.create({ ...wholeScope, ...scope }, true)] : []),
    ...(base === undefined ? [] : [deltaCrlIndicator.create(base, true)]),
    ...extensions,
  ];
  const bytes = await signStructure(issuer.signer, (algorithm) =>
    sequence(
      der.integer.write(1),
      AlgorithmIdentifier.write(algorithm),
      Name.write(issuer.name),
      Time.write(epoch + from),
      Time.write(epoch + until),
      ...(entries.length > 0 ? [sequence(...entries.map(entry))] : []),
      der.explicit(0, Extensions).write(all),
    ),
  );
  return parseCrl(bytes);
}
