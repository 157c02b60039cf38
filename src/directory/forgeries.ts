import { hash } from "node:crypto";
import type { Packet } from "../openpgp/packet.js";
import { doesNotVerify, isForgery } from "../openpgp/signing.js";

// Finds the signatures of an upload that verify nowhere. A revocation is tried on several keys and parts, and a
// post-quantum signature counts as bad until its turn has come, so one failure says nothing.

export class Forgeries {
  private readonly verified = new Set<string>();
  /** By the key's ID, and then by signature. */
  private readonly problems = new Map<string, Map<string, string>>();
  private readonly names = new WeakMap<Buffer, string>();

  private nameOf({ body }: Packet): string {
    const name = this.names.get(body) ?? hash("sha256", body);
    this.names.set(body, name);
    return name;
  }

  note(id: string, signature: Packet, problem: string | undefined): void {
    const name = this.nameOf(signature);
    if (problem === undefined) this.verified.add(name);
    if (problem === undefined || !isForgery(problem)) return;
    const onKey = this.problems.get(id) ?? new Map<string, string>();
    this.problems.set(id, onKey);
    // Only the try in its right place can name a half.
    if (!onKey.has(name) || problem !== doesNotVerify) onKey.set(name, problem);
  }

  /** Each reason once. */
  reasonsFor(id: string): string[] {
    const failures = [...(this.problems.get(id) ?? [])].filter(([name]) => !this.verified.has(name));
    return [...new Set(failures.map(([, problem]) => problem))];
  }
}
