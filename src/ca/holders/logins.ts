import { randomUUID } from "node:crypto";
import { fail } from "../../base/errors.js";
import { day, minute, type Seconds } from "../../base/time.js";
import type { CredentialRow } from "../../store/credentials.js";
import type { Database } from "../../store/schema.js";
import { credentialsUnder, openTransactionsOf } from "../../store/sign-on.js";
import { systemActor } from "../audit/log.js";
import type { Ca, UnlockedCa } from "../ca.js";
import { dropCredential, generateSecret, rowFor, storeCredential } from "./credentials.js";
import { loginPrefix, personBehind, type Requester } from "./requester.js";

// A login is a credential that a person who has signed in gives to one command.

/** Time to sign in with a second factor, or to type a passphrase. */
export const loginLifetime: Seconds = 10 * minute;

/** Unexpired, for each person. Both formats on a few machines stay well below it. */
const maximumLogins = 10;

async function checkRoom(writer: Database, person: Requester, now: Seconds): Promise<void> {
  const isCounted = (row: CredentialRow): boolean => now < row.expires && personBehind(row)?.id === person.id;
  if ((await credentialsUnder(writer, loginPrefix)).filter(isCounted).length >= maximumLogins)
    fail("limit_reached", `You have signed ${maximumLogins} commands in just now. Try again in ten minutes.`);
}

export async function addLogin(ca: UnlockedCa, person: Requester, reference: string): Promise<CredentialRow> {
  const { grants, profileName: profile, label } = person;
  const terms = { id: loginPrefix + randomUUID(), reference, grants, profile, maxUses: 1, lifetime: loginLifetime };
  const row = rowFor(ca, ca.vault, terms, generateSecret());
  await ca.store.write(async (writer) => {
    await checkRoom(writer, person, row.created);
    await storeCredential(ca, writer, label, row);
  });
  return row;
}

/** A command that waits for an operator goes on polling with its login. After a day, it must sign in again. */
async function isNeeded({ store }: Ca, row: CredentialRow, now: Seconds): Promise<boolean> {
  if (now < row.expires) return true;
  if (now >= row.expires + day) return false;
  return (await openTransactionsOf(store.read, personBehind(row)?.id ?? row.id, now)).length > 0;
}

export async function forgetOldLogins(ca: Ca): Promise<void> {
  for (const row of await credentialsUnder(ca.store.read, loginPrefix)) {
    if (await isNeeded(ca, row, ca.clock())) continue;
    await ca.store.write((writer) => dropCredential(ca, writer, systemActor, row.reference));
  }
}
