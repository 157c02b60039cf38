import type { Extension } from "../../../x509/extensions.js";
import { formatGeneralName, formatIpAddress, type GeneralName } from "../../../x509/general-name.js";
import { nameConstraints } from "../../../x509/name-constraints.js";
import { type Description, orProblem } from "./description.js";

/** As OpenSSL writes them. One domain is often constrained in several forms, which would otherwise look alike. */
const forms: Partial<Record<GeneralName["kind"], string>> = {
  dNSName: "DNS:",
  rfc822Name: "email:",
  uniformResourceIdentifier: "URI:",
  iPAddress: "IP:",
  directoryName: "DirName:",
};

/** An address and then its mask (RFC 5280 section 4.2.1.10). */
function formatRange(bytes: Buffer): string {
  const [address, mask] = [bytes.subarray(0, bytes.length / 2), bytes.subarray(bytes.length / 2)];
  const bits = [...mask].map((byte) => byte.toString(2).padStart(8, "0")).join("");
  const [, prefix] = /^(1*)0*$/.exec(bits) ?? [];
  return `${formatIpAddress(address)}/${prefix?.length ?? formatIpAddress(mask)}`;
}

function formatSubtree({ base }: { readonly base: GeneralName }): string {
  return (forms[base.kind] ?? "") + (base.kind === "iPAddress" ? formatRange(base.value) : formatGeneralName(base));
}

export function describeNameConstraints(extensions: readonly Extension[]): Description | undefined {
  return orProblem(() => {
    const constraints = nameConstraints.find(extensions, "lenient");
    if (constraints === undefined) return undefined;
    const { permittedSubtrees, excludedSubtrees } = constraints;
    return { permitted: permittedSubtrees?.map(formatSubtree), excluded: excludedSubtrees?.map(formatSubtree) };
  });
}
