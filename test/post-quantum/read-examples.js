// Reads each file that is named with the built code, under whichever Node.js runs this, and prints what came of it.

import { readFileSync } from "node:fs";
import { findKeyDefect } from "../../dist/crypto/key-checks.js";
import { fromKeyObject, keyFromSpki, keyHash, SubjectPublicKeyInfo } from "../../dist/crypto/spki.js";
import { decode } from "../../dist/der/index.js";
import { readCertificates, readPrivateKey } from "../../dist/x509/files.js";

async function keyIn(path) {
  const input = readFileSync(path);
  if (path.endsWith(".priv")) return fromKeyObject(await readPrivateKey(input));
  if (path.endsWith(".crt")) return readCertificates(input)[0].publicKey;
  const bytes = Buffer.from(input.toString().replace(/-----.*-----/g, ""), "base64");
  return keyFromSpki(decode(SubjectPublicKeyInfo, bytes, "key"));
}

const outcomes = [];
for (const path of process.argv.slice(2)) {
  try {
    const key = await keyIn(path);
    outcomes.push({ type: key.type, hash: keyHash(key), defect: findKeyDefect(key) });
  } catch (error) {
    outcomes.push({ refusal: error.message });
  }
}
console.log(JSON.stringify(outcomes));
