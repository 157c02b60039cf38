import { Router } from "express";
import { CertbridgeError, fail } from "../../base/errors.js";
import { quote } from "../../base/text.js";
import type { Ca, UnlockedCa } from "../../ca/ca.js";
import { isPostQuantum } from "../../crypto/post-quantum/algorithms.js";
import { curves, modulusBits } from "../../crypto/public-key.js";
import { fullForm, type Published, plainForm, publishedKey, refreshForm } from "../../directory/published.js";
import { findServedKeys, oneVersion, parseQuery, viewOf } from "../../directory/search.js";
import { armorCertificates } from "../../openpgp/armor.js";
import type { Key } from "../../openpgp/key.js";
import { createdAt, expiresAt } from "../../openpgp/signature.js";
import type { Service } from "../node/service.js";
import { anyOrigin, queryOf, readBody, send } from "../runtime/http.js";
import { keytextIn, uploadPath } from "../runtime/uploads.js";
import { describeUpload, statusFor, takeUpload } from "./uploads.js";

// HKP (draft-gallagher-openpgp-hkp), and the route for a key's full form.

const [keyType, textType] = ["application/pgp-keys", "text/plain; charset=utf-8"];

function keyLength({ material }: Key): number | undefined {
  if (material instanceof CertbridgeError || isPostQuantum(material.type)) return undefined;
  if (material.type === "ec") return material.curve === "p521" ? 521 : 8 * curves[material.curve].size;
  return modulusBits(material) ?? (material.type.endsWith("448") ? 448 : 255);
}

function flagFor(...states: (string | undefined)[]): string {
  if (states.includes("revoked")) return "r";
  return states.includes("expired") ? "e" : "";
}

/** A User ID is revoked or expired if either its holder or the CA says so. */
async function indexOf(ca: Ca, published: Published): Promise<string[]> {
  const { primary, userIds } = await viewOf(ca, published);
  const { key, expires, standing } = primary;
  const escaped = (body: Buffer): string =>
    body
      .toString("latin1")
      .replace(
        /[^ -~]|[:%]/g,
        (character) => `%${character.charCodeAt(0).toString(16).padStart(2, "0").toUpperCase()}`,
      );
  return [
    ["pub", published.id, key.algorithm, keyLength(key), key.created, expires, flagFor(standing.state)],
    ...userIds.map(({ own: { packet }, binding, standing: own }) => [
      "uid",
      escaped(packet.body),
      binding && createdAt(binding),
      binding && expiresAt(binding),
      flagFor(own.state, published.statuses.get(packet.body.toString())),
    ]),
  ].map((fields) => fields.join(":"));
}

export function keyserverRoutes(ca: UnlockedCa, service: Service): Router {
  const router = Router();
  router.get("/pks/lookup", anyOrigin, async (request, response) => {
    const query = queryOf(request);
    const [operation, version] = [query.get("op") ?? "", query.get("version")];
    if (!["get", "index", "vindex"].includes(operation))
      fail("not_implemented", `The operation ${quote(operation)} is not offered. Use op=get or op=index.`);
    if (version !== null && version !== "4" && version !== "6") fail("usage", "The version must be 4 or 6.");
    // A form would mean a space by it, but no address has one, and many clients leave it unescaped.
    const search = (query.get("search") ?? "").replace(/^\S+( \S+)+@\S+$/, (text) =>
      text.includes("<") ? text : text.replaceAll(" ", "+"),
    );
    const keys = oneVersion(
      await findServedKeys(ca, parseQuery(search)),
      version === null ? undefined : Number(version),
    );
    if (keys.length === 0) fail("not_found", "This CA publishes no such key.");
    if (operation === "get")
      return send(response, keyType, armorCertificates(keys.map(({ certificate }) => plainForm(certificate))));
    const lines = await Promise.all(keys.map((key) => indexOf(ca, key)));
    send(response, textType, [`info:1:${keys.length}`, ...lines.flat(), ""].join("\n"));
  });

  router.post(uploadPath, anyOrigin, readBody, async (request, response) => {
    const results = await takeUpload(ca, service, request, () => keytextIn(request.body));
    send(response, textType, results.map((result) => `${describeUpload(result)}\n`).join(""), statusFor(results));
  });

  router.get("/openpgp/:fingerprint.asc", anyOrigin, async (request, response) => {
    const key =
      (await publishedKey(ca, String(request.params.fingerprint).replace(/^0x/i, "").toUpperCase(), {
        byFingerprint: true,
      })) ?? fail("not_found", "This CA publishes no key with this fingerprint.");
    send(response, keyType, armorCertificates([await fullForm(ca, refreshForm(key))]));
  });
  return router;
}
