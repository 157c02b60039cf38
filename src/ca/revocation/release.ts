import { fail } from "../../base/errors.js";
import { allPartsOf, compositeIdentity } from "../../base/key-identity.js";
import { quote } from "../../base/text.js";
import { type Issuance, issuancesUnder } from "../../store/certificates.js";
import { barsOn, issuancesNamed } from "../../store/holders.js";
import { blocksOn, deleteBlocks, subkeysOf } from "../../store/keys.js";
import type { Database } from "../../store/schema.js";
import { audit } from "../audit/log.js";
import type { Ca, UnlockedCa } from "../ca.js";
import { holderNamesOn, issuanceOrigin, keyOn, originsOn } from "../holders/record.js";
import { writeSigning } from "../signing-ahead.js";
import { isOnHold, releaseIssuances } from "./status.js";

// Takes back what can be: a hold, and a key's block.

/** Whether an attribute certificate was put on hold together with this, its holder. */
function wasHeldWith(attribute: Issuance, holder: Issuance): boolean {
  const isItsHolder =
    attribute.key_hash === null
      ? holderNamesOn(attribute).some((name) => holderNamesOn(holder).includes(name))
      : originsOn(attribute).includes(issuanceOrigin(holder));
  return isItsHolder && attribute.revoked === holder.revoked && attribute.revoked_by === holder.revoked_by;
}

export async function releaseWithDependants(
  ca: UnlockedCa,
  writer: Database,
  held: readonly Issuance[],
  actor: string,
): Promise<Issuance[]> {
  const holders = held.filter(({ kind }) => kind !== "attribute");
  const attributes = (await issuancesNamed(writer, holders.flatMap(holderNamesOn))).filter(
    (row) => row.kind === "attribute" && isOnHold(row) && holders.some((holder) => wasHeldWith(row, holder)),
  );
  const all = [...held, ...attributes];
  const [bar] = await barsOn(writer, all.flatMap(holderNamesOn));
  if (bar !== undefined)
    fail("name_barred", `${quote(bar.name)} was offboarded, so its hold stays until "certbridge readmit".`);
  await releaseIssuances(ca, writer, all, actor);
  return all;
}

/** Takes what was issued under an ID off hold. */
export function releaseHold(ca: UnlockedCa, id: string, actor: string): Promise<Issuance[]> {
  return writeSigning(ca, async (writer) => {
    const rows = await issuancesUnder(writer, [id]);
    const held = rows.filter(isOnHold);
    if (held.length === 0) {
      const isRevoked = rows.every(({ state }) => state === "revoked");
      fail("not_found", `${id} is not on hold${isRevoked ? ": it is revoked for good" : ""}.`);
    }
    return releaseWithDependants(ca, writer, held, actor);
  });
}

/** `id` may also be a key's identity, as the audit log has it. */
async function blockedPartsOf(database: Database, id: string): Promise<string[]> {
  const blockedAmong = async (keys: readonly string[]): Promise<string[]> =>
    allPartsOf((await blocksOn(database, keys)).map(({ key }) => key));
  const rows = await issuancesUnder(database, [id]);
  const own = await blockedAmong([id, ...rows.flatMap((row) => keyOn(row) ?? [])]);
  if (own.length > 0) return own;
  const commands = (await blockedAmong(await subkeysOf(database, id))).map((key) => `"certbridge unblock ${key}"`);
  if (commands.length > 0)
    fail("not_found", `The key of ${id} is not blocked, but a subkey is. ${commands.join(" with ")} lifts that.`);
  return fail(
    "not_found",
    rows.length > 0
      ? `The key of ${id} is not blocked.`
      : `This CA knows no certificate or blocked key ${quote(id)}. Give a serial number or a fingerprint.`,
  );
}

/** Lets a key enrol again. What was revoked stays revoked. Returns the identity of what was blocked. */
export function unblock(ca: Ca, actor: string, id: string): Promise<string> {
  return ca.store.write(async (writer) => {
    const parts = await blockedPartsOf(writer, id);
    for (const key of parts) {
      await deleteBlocks(writer, key);
      await audit(writer, ca.clock(), actor, "key.unblock", { keyHash: key, id });
    }
    return compositeIdentity(parts);
  });
}
