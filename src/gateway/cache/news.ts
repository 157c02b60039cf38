import type { Seconds } from "../../base/time.js";
import type { Name } from "../../x509/name.js";

// What the CA's answers have shown to be revoked. Nothing that a client merely claims is recorded here.

export interface CertificateReport {
  readonly about: "certificate";
  /** Its serial number. */
  readonly id: string;
  /** By the CA's clock, if the CA said. */
  readonly revokedAt?: Seconds;
  isIssuer(name: Name): boolean;
}

/** An OpenPGP key, or a part of it, is revoked. */
interface KeyReport {
  readonly about: "key";
  /** Its fingerprint, or the hash by which CMP names it. */
  readonly id: string;
}

/** A CRL has changed, and may list anything. */
interface CrlReport {
  readonly about: "crl";
  /** Its path. */
  readonly id: string;
}

export type Report = CertificateReport | KeyReport | CrlReport;

/** What one answer says of the certificates and keys in it. */
export interface Standings {
  readonly good: readonly string[];
  readonly revoked: readonly Report[];
}

/** About twenty megabytes. Past it, the older half is forgotten. */
const maximumReports = 50_000;

export class News {
  private readonly reports: Report[] = [];
  private readonly knownRevoked = new Set<string>();
  private forgotten = 0;

  /** How many reports there have been. */
  get mark(): number {
    return this.forgotten + this.reports.length;
  }

  since(mark: number): readonly Report[] {
    return this.reports.slice(Math.max(mark - this.forgotten, 0));
  }

  /** For a change that the CA has just made. */
  add(report: Report): void {
    this.reports.push(report);
    if (this.reports.length <= maximumReports) return;
    const older = this.reports.splice(0, maximumReports / 2);
    this.forgotten += older.length;
    for (const { id } of older) this.knownRevoked.delete(id);
  }

  /** For an answer that anyone can ask for again. A revocation is news once, or once more after a hold has ended. */
  hear({ good, revoked }: Standings): void {
    for (const id of good) this.knownRevoked.delete(id);
    for (const report of revoked) {
      if (this.knownRevoked.has(report.id)) continue;
      this.knownRevoked.add(report.id);
      this.add(report);
    }
  }
}
