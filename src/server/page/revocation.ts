import type { Request } from "express";
import { CertbridgeError, fail } from "../../base/errors.js";
import type { UnlockedCa } from "../../ca/ca.js";
import { chainsFor } from "../../directory/chains.js";
import type { UploadResult } from "../../directory/upload.js";
import { describeUpload, statusFor, takeUpload } from "../keyserver/uploads.js";
import type { Service } from "../node/service.js";
import { chosenContent, revocationIn } from "../runtime/uploads.js";
import { type Html, html } from "./html.js";
import { cards, notice } from "./results.js";

// The page's form for uploading an OpenPGP revocation.

/** Whoever sends a revocation must see whether the key now counts as revoked, and not merely that something arrived. */
async function outcomeOf(ca: UnlockedCa, result: UploadResult): Promise<Html> {
  const isTaken = result.outcome === "updated" && result.refusals.length === 0;
  const chains = result.outcome === "unknown" ? [] : await chainsFor(ca, { digits: result.id });
  return html`${notice(describeUpload(result), isTaken)}${cards(chains)}`;
}

function explained(error: unknown): never {
  if (!(error instanceof CertbridgeError && error.code === "not_certified")) throw error;
  return fail("not_certified", "This is not a revocation of any key that this CA has certified.");
}

export async function takeRevocation(ca: UnlockedCa, service: Service, request: Request): Promise<[Html, number]> {
  const content = await chosenContent(request.body, request.headers["content-type"]);
  const results = await takeUpload(ca, service, request, () => revocationIn(content)).catch(explained);
  return [html`${await Promise.all(results.map((result) => outcomeOf(ca, result)))}`, statusFor(results)];
}
