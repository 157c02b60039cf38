import { hash } from "node:crypto";
import { fail } from "../../base/errors.js";
import { type Seconds, systemClock } from "../../base/time.js";
import { type Held, readHeld } from "../files/held.js";
import { checkUnchanged, whileLocked } from "../files/lock.js";
import { checkNotPkcs12, checkOutputs, checkReplaceable, isPkcs12Name, saveOutput } from "../files/outputs.js";
import { namesIdentity, openJournal, wholePath } from "../tasks/connection.js";
import { planAttribute } from "./attribute.js";
import { planOpenPgp } from "./openpgp.js";
import type { Replaced } from "./plan.js";
import { isInPlace, type Period, type Plan, type Renewed, type RenewOptions } from "./plan.js";
import { rootFollower } from "./roots.js";
import { planX509 } from "./x509.js";

// Renews a certificate of any kind, and puts the new one in the place of the old.

/** With a third of the lifetime left, there is time for many tries and for a person to notice. */
function dueAt({ notBefore, notAfter }: Period): Seconds {
  return Math.floor(notAfter - (notAfter - notBefore) / 3);
}

export function planFor(held: Held, options: RenewOptions): Plan | Promise<Plan> {
  const hasPlaceForKey = isInPlace(options, held.path) || isPkcs12Name(options.output);
  if (options.rekey && (held.kind !== "x509" || !hasPlaceForKey))
    fail(
      "usage",
      "--rekey replaces the files of an X.509 certificate and its key. It takes no other kind, and no -o but NAME.p12.",
    );
  if (options.keyType !== undefined && !options.rekey) fail("usage", "--key-type goes with --rekey.");
  if (options.ifDue && options.output !== undefined && options.output !== "-")
    fail("usage", "With -o the old file would stay due. Renew once with -o, and give that new file to --if-due.");
  if (held.kind !== "x509") checkNotPkcs12(options.output);
  if ((options.userId || options.approve) && held.kind !== "openpgp")
    fail("usage", "--user-id and --approve are for an OpenPGP certificate.");
  if (held.kind === "attribute") return planAttribute(held, options);
  if (namesIdentity(options))
    fail("usage", "A certificate renews itself, with its own --key. To use a credential, enrol anew.");
  return held.kind === "x509" ? planX509(held, options) : planOpenPgp(held, options);
}

function renewInPlace({ kind, path, content }: Held, plan: Plan): Promise<Renewed & Replaced> {
  return whileLocked(path, async () => {
    await checkUnchanged(path, content);
    const renewed = await plan.renew();
    if (kind !== "x509") await checkUnchanged(path, content);
    return { ...renewed, ...(await renewed.replace()) };
  });
}

export type Renewal = { readonly kind: Held["kind"] } & (
  | { readonly isRenewed: false; readonly id: string; readonly due: Seconds }
  | {
      readonly isRenewed: true;
      readonly renewed: Omit<Renewed, "replace" | "isSaved"> & Replaced;
      readonly isSaved: boolean;
    }
);

export async function renewFile(options: RenewOptions, path: string): Promise<Renewal> {
  const held = await readHeld(path, options);
  const { kind } = held;
  const { rekey, keyType, validity, userId, output } = options;
  const terms = {
    renews: hash("sha256", held.content),
    rekey,
    keyType,
    validity,
    userId,
    files: [path, output].map(wholePath),
  };
  const roots = rootFollower(options);
  const plan = await planFor(held, { ...options, journal: await openJournal(options, terms), onConnected: roots.ask });
  await plan.recover?.();
  const due = Math.min(...plan.periods.map(dueAt));
  if (options.ifDue && Number.isFinite(due) && systemClock() < due) return { kind, isRenewed: false, id: plan.id, due };

  const inPlace = isInPlace(options, path);
  if (inPlace) await checkReplaceable(path);
  else await (isPkcs12Name(output) ? checkOutputs(options, [], [output]) : checkOutputs(options, [output]));
  const { replace: _, isSaved = inPlace, ...renewed } = await (inPlace ? renewInPlace(held, plan) : plan.renew());
  const isWritten = isSaved || (await saveOutput(options, renewed.certificate));
  await roots.save();
  return { kind, isRenewed: true, renewed, isSaved: isWritten };
}
