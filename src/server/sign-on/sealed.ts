import type { Seconds } from "../../base/time.js";
import type { SignOn } from "./visit.js";

// State that a browser or a command carries for the CA. Any node can open it, and nobody else can read or change it.

type Purpose = "attempt" | "session" | "grant" | "ticket";

/** What one provider vouched for counts for nothing once the operator has named another. */
const labelFor = ({ settings }: SignOn, purpose: Purpose): string => `sign-on ${purpose} ${settings.issuer}`;

export function sealFor(signOn: SignOn, purpose: Purpose, lifetime: Seconds, value: object): string {
  const content = JSON.stringify({ value, expires: signOn.ca.clock() + lifetime });
  return signOn.ca.vault.seal(labelFor(signOn, purpose), Buffer.from(content)).toString("base64url");
}

/** Undefined if it is forged, was sealed for another purpose, or has expired. */
export function opened<Value>(signOn: SignOn, purpose: Purpose, text: string): Value | undefined {
  const content = signOn.ca.vault.unseal(labelFor(signOn, purpose), Buffer.from(text, "base64url"));
  if (content === undefined) return undefined;
  const { value, expires } = JSON.parse(content.toString());
  return signOn.ca.clock() < expires ? value : undefined;
}
