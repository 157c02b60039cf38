import { randomBytes } from "node:crypto";
import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { pino } from "pino";
import { expect, vi } from "vitest";
import { verifyAudit } from "../../src/admin/audit/verify.js";
import { createCa } from "../../src/admin/init.js";
import { hex } from "../../src/base/bytes.js";
import { auditEntries } from "../../src/ca/audit/log.js";
import { addCredential, listCredentials } from "../../src/ca/holders/credentials.js";
import { entryFor, findIssuances } from "../../src/ca/holders/inventory.js";
import { addTrust } from "../../src/ca/holders/trusted-parties.js";
import { Vault } from "../../src/ca/keys/vault.js";
import { openCa, readCa, refreshCa, unlockCa, unlockWith } from "../../src/ca/opening/open.js";
import { AttCertTemplate } from "../../src/cmp/attribute-template.js";
import { certificateHash } from "../../src/cmp/certificate-hash.js";
import { alternativeRequest, attributeTemplateType, CertRequest, openPgpRequest } from "../../src/cmp/crmf.js";
import { decodeMessage, freshNonce, implicitConfirmInfo } from "../../src/cmp/message.js";
import { deriveMacKey, newMacAlgorithm } from "../../src/cmp/password-mac.js";
import {
  checkSignature,
  hasValidMac,
  macProtector,
  openPgpProtector,
  protectionOf,
  protectMessage,
  signatureProtector,
} from "../../src/cmp/protection.js";
import { keyFromPassphrase, seal } from "../../src/crypto/sealing.js";
import { defaultScheme, schemeIdentifier } from "../../src/crypto/signature.js";
import { keyToSpki } from "../../src/crypto/spki.js";
import { writePackets } from "../../src/openpgp/packet.js";
import { respond } from "../../src/server/cmp/responder.js";
import { parseAttributeCertificate } from "../../src/x509/attribute-certificate.js";
import { parseCertificate } from "../../src/x509/certificate.js";
import { reasonCode, subjectAltName } from "../../src/x509/extensions.js";
import { directoryName } from "../../src/x509/general-name.js";
import { emptyName, parseName } from "../../src/x509/name.js";
import { findPath } from "../../src/x509/path.js";
import { CertificatePool } from "../../src/x509/pool.js";
import { newDatabase } from "./databases.js";
import { expectForwardable } from "./gateway-oracle.js";
import { epoch, newSigner, pgpKey, x509 } from "./keys.js";
import { all, onCleanUp, scratchFolder } from "./scratch.js";

export const dns = (value) => ({ kind: "dNSName", value });
export const email = (value) => ({ kind: "rfc822Name", value });
export const uri = (value) => ({ kind: "uniformResourceIdentifier", value });
export const ip = (...bytes) => ({ kind: "iPAddress", value: Buffer.from(bytes) });

export async function signedRequest(
  certReq,
  signer,
  { data = certReq.der, scheme = defaultScheme(signer.publicKey) } = {},
) {
  const value = { algorithmIdentifier: schemeIdentifier(scheme), signature: await signer.sign(scheme, data) };
  return { certReq, popo: { kind: "signature", value } };
}

export async function x509Request({
  subject = "CN=gw.example.org",
  altNames = [],
  extensions = [],
  signer = undefined,
  prover = undefined,
  controls = undefined,
  ...template
} = {}) {
  signer ??= await newSigner();
  const all = [...(altNames.length > 0 ? [subjectAltName.create(altNames)] : []), ...extensions];
  const name = typeof subject === "string" ? parseName(subject) : subject;
  const certTemplate = {
    subject: name ?? undefined,
    publicKey: keyToSpki(signer.publicKey),
    extensions: all.length > 0 ? all : undefined,
    ...template,
  };
  return signedRequest(CertRequest.of({ certReqId: 0n, certTemplate, controls }), prover ?? signer);
}

export const pgpRequest = (packets, controls?) => ({
  certReq: openPgpRequest(Buffer.isBuffer(packets) ? packets : writePackets(packets), controls),
});

export const vouched = async (request) => ({
  certReq: (await request).certReq,
  popo: { kind: "raVerified", value: null },
});

export const attributeRequest = (holder?) => ({
  certReq: alternativeRequest(attributeTemplateType, AttCertTemplate.write({ holder })),
});

export const attributeFor = async (requester, holder?) =>
  parseAttributeCertificate((await requester.granted(attributeRequest(holder))).delivered.value);

export const poll = { kind: "pollReq", value: [{ certReqId: 0n }] };

/** Of a holder, a certificate or a reply that brought one. */
export const idOf = (each) => each.id ?? each.serial ?? each.certificate.serial;

export const byOperator = (reason = "affiliationChanged", more = {}) => ({ actor: "operator:test", reason, ...more });

export function revocationOf(target, code = 0) {
  const certDetails = target.key
    ? { publicKey: keyToSpki(target.signer.publicKey) }
    : { issuer: target.issuer, serialNumber: BigInt(`0x${target.serial}`) };
  return {
    kind: "rr",
    value: [{ certDetails, crlEntryDetails: code === null ? undefined : [reasonCode.create(code)] }],
  };
}

/** The type of a reply, and its failInfo or else its status. */
export const outcome = ({ kind, failInfo, status }) =>
  [kind, failInfo ?? ["accepted", "grantedWithMods", "rejection", "waiting"][status]].join(" ").trim();

export function confirmationOf({ delivered, response }, fields = {}) {
  return {
    kind: "certConf",
    value: [{ certHash: certificateHash(delivered), certReqId: response.certReqId, ...fields }],
  };
}

/** A master key's file states its own cost. The CAs that the tests make with the command line have the real one. */
async function lockCheaply(passphrase) {
  const [salt, cost] = [randomBytes(16), { N: 16, r: 1, p: 1 }];
  const sealed = seal(await keyFromPassphrase(passphrase, salt, cost), "master key", this.exportKey());
  return JSON.stringify({
    format: 1,
    scrypt: { ...cost, salt: salt.toString("base64") },
    sealed: sealed.toString("base64"),
  });
}

/** A CA in this process, with a real database and a clock that the test sets. */
export async function testCa({
  config = "",
  edit = (settings) => settings,
  keyType = "p256",
  time = epoch,
  pvno = 2,
  pathLength = 0,
  database = undefined,
} = {}) {
  const folder = scratchFolder();
  const settings = {
    name: "Example",
    domain: "example.org",
    url: "http://ca.example.org",
    database: await newDatabase(database),
  };
  const locking = vi.spyOn(Vault.prototype, "lock").mockImplementation(lockCheaply);
  await createCa(folder, {
    ...settings,
    keyType,
    pathLength,
    passphrase: "passphrase",
    actor: "operator:test",
    now: time,
  }).finally(() => locking.mockRestore());
  const configPath = join(folder, "certbridge.toml");
  writeFileSync(configPath, edit(`${readFileSync(configPath)}\n${config}`));
  const clock = { now: time };
  return worldOf(await unlockCa(await openCa(folder, () => clock.now), "passphrase"), clock, pvno);
}

/** Requesters and helpers for a CA that is open. */
export function worldOf(unlocked, clock, pvno = 2) {
  let ca = unlocked;
  onCleanUp(() => ca.store.close());
  const logged = [];
  const log = pino({}, { write: (line) => logged.push(JSON.parse(line)) });
  const transport = async (bytes, profile?) => expectForwardable(bytes, await respond(ca, log, bytes, profile));
  const count = async () => (await ca.store.read.selectFrom("certificates").select("id").execute()).length;

  /** The CMP signer, or the key for envelopes that the issuing CA has certified under its name. */
  function signerOf({ extraCerts }) {
    const [{ certificate }, first] = [ca.cmpSigner, parseCertificate(extraCerts[0].value)];
    if (!first.keyUsage.includes("keyAgreement")) return certificate;
    const pool = new CertificatePool([ca.issuing.certificate], []);
    expect([first.subject.der, "path" in findPath(first, pool, { time: clock.now })]).toEqual([
      certificate.subject.der,
      true,
    ]);
    return first;
  }

  function read(bytes, macKey?) {
    const message = decodeMessage(bytes);
    const isMac = protectionOf(message).kind !== "signature";
    if (isMac) expect(hasValidMac(message, macKey)).toBe(true);
    else checkSignature(message, signerOf(message));
    const { kind, value } = message.body.value;
    const response = value?.response?.[0];
    const status = value?.pKIStatusInfo ?? response?.status ?? value?.status?.[0];
    const delivered = response?.certifiedKeyPair?.certOrEncCert.value;
    return {
      message,
      header: message.header.value,
      kind,
      protection: isMac ? "mac" : "signature",
      status: status?.status,
      failInfo: status?.failInfo?.join(),
      text: status?.statusString?.join(" "),
      response,
      delivered,
      envelope: response?.certifiedKeyPair?.privateKey?.value,
      certificate: delivered?.kind === "x509v3PKCert" ? parseCertificate(delivered.value, "strict") : undefined,
    };
  }

  /** A requester that sends whatever it is told to. */
  function client(protector, macKey?, reference?) {
    const self = {
      protector,
      macKey,
      reference,
      encode(body, header = {}) {
        const usual = {
          pvno,
          recipient: directoryName(emptyName),
          transactionID: freshNonce(),
          senderNonce: freshNonce(),
        };
        return protectMessage(protector, { ...usual, ...header }, body);
      },
      post: async (bytes, profile?) => read(await transport(bytes, profile), macKey),
      send: async (body, header?) => self.post(await self.encode(body, header)),
      /** An ir with implicit confirmation, unless the header says otherwise. */
      enrol: async (request, header?) =>
        self.send({ kind: "ir", value: [await request] }, { generalInfo: [implicitConfirmInfo], ...header }),
      /** A request of another type than ir. */
      request: async (kind, request, header?) =>
        self.send(
          { kind, value: kind === "p10cr" ? await request : [await request] },
          { generalInfo: [implicitConfirmInfo], ...header },
        ),
      /** `target` is a certificate, or an OpenPGP key from `pgpKey`. */
      revoke: (target, code = 0, header?) => self.send(revocationOf(target, code), header),
      /** The next message of the transaction that `reply` belongs to. */
      follow: (reply, body, header?) =>
        self.send(body, { transactionID: reply.header.transactionID, recipNonce: reply.header.senderNonce, ...header }),
      uses: async () => (await listCredentials(ca)).find((credential) => credential.reference === reference)?.uses,
      /** Asserts that a request is refused with this failInfo, issues nothing and spends nothing. */
      async refused(request, failInfo, text, header?) {
        const before = [await count(), await self.uses()];
        const reply = await self.enrol(request, header);
        expect({ status: reply.status, failInfo: reply.failInfo, text: reply.text }).toEqual({
          status: 2,
          failInfo,
          text: expect.stringMatching(text),
        });
        expect(reply.delivered).toBeUndefined();
        expect([await count(), await self.uses()]).toEqual(before);
        return reply;
      },
      async granted(request, header?) {
        const reply = await self.enrol(request, header);
        expect(reply.delivered, reply.text).toBeDefined();
        return reply;
      },
    };
    return self;
  }

  function withSecret(reference, secret) {
    const key = deriveMacKey(Buffer.from(secret), newMacAlgorithm(100));
    return { ...client(macProtector(key, emptyName, Buffer.from(reference)), key, reference), secret };
  }

  let credentials = 0;
  async function credential({
    allow = ["*.example.org", "*@example.org"],
    userIds = [],
    profile = "default",
    maxUses = null,
    lifetime = 1e9,
    reference = `ref-${credentials++}`,
    ...grants
  } = {}) {
    const secret = `the secret of ${reference}`;
    await addCredential(
      ca,
      ca.vault,
      "operator:test",
      { reference, grants: { allow, userIds, attributes: [], ...grants }, profile, maxUses, lifetime },
      secret,
    );
    return withSecret(reference, secret);
  }

  const withCertificate = (signer, certificate, chain = []) => client(signatureProtector(signer, certificate, chain));
  const withOpenPgp = (key) => client(openPgpProtector(key, key.packet.encoded));

  /** Enrols an OpenPGP key, and returns a requester that signs with it. */
  async function pgpHolder(userIds = ["Alice <alice@example.org>"], grants = {}, options = {}) {
    return obtainPgp(await credential(grants), userIds, await pgpKey(options));
  }

  function trust(certificates, { allow = ["*.example.org", "*@example.org"], attributes = [], ...rest } = {}) {
    const usual = { name: `trusted-${credentials++}`, role: "root", profile: "default", sharesNames: false };
    return addTrust(ca, "operator:test", {
      ...usual,
      certificates,
      grants: { allow, userIds: [], attributes },
      ...rest,
    });
  }

  /** A registration authority with a certificate of its own making. */
  async function authority(options = {}) {
    const { signer, certificate } = await x509("CN=RA", { notBefore: clock.now - 1000, notAfter: clock.now + 1e9 });
    const { name } = await trust([certificate], { role: "ra", ...options });
    return { ...withCertificate(signer, certificate), signer, certificate, name };
  }

  const statusOf = async (id) => entryFor(await findIssuances(ca, id), clock.now).status;

  /** Has a requester enrol an X.509 certificate, and returns a requester that signs with that. */
  async function obtain(requester, request = {}, kind = "ir") {
    const signer = request.signer ?? (await newSigner());
    const { certificate, text } = await requester.request(kind, x509Request({ ...request, signer }));
    expect(certificate, text).toBeDefined();
    return { ...withCertificate(signer, certificate), signer, certificate };
  }

  /** The same for an OpenPGP key. */
  async function obtainPgp(requester, userIds, key?) {
    key ??= await pgpKey();
    const packets = await key.certificate(...userIds);
    await requester.granted(pgpRequest(packets));
    return { ...withOpenPgp(key), key, packets, id: hex(key.key.fingerprint) };
  }

  /** Enrols an X.509 certificate, and returns a requester that signs with it. */
  async function holder(request = {}, grants = {}, keyType = "p256") {
    const signer = await newSigner(keyType);
    const { certificate } = await (await credential(grants)).granted(x509Request({ signer, ...request }));
    return { ...withCertificate(signer, certificate), signer, certificate };
  }

  return {
    get ca() {
      return ca;
    },
    /** After a rollover. */
    async refresh() {
      ca = await refreshCa(ca);
      return ca;
    },
    /** The same CA through another connection to its database, as a second worker has it. */
    secondWorker: async () =>
      worldOf(await unlockWith(await openCa(ca.folder, () => clock.now), ca.vault), clock, pvno),
    /** Runs `work` while the next certificate is being signed: after its request was checked, and before its commit. */
    whileSigning(work, { signer } = ca.issuing) {
      const { sign } = signer;
      signer.sign = async (...args) => {
        signer.sign = sign;
        await work();
        return sign(...args);
      };
    },
    statuses: (...list) => Promise.all(list.map((each) => statusOf(idOf(each)))),
    audited: async (action) => (await all(auditEntries(ca.store.read))).filter((entry) => entry.action === action),
    auditProblems: async () => (await verifyAudit(await readCa(ca), [ca.root.certificate], [])).problems,
    clock,
    logged,
    log,
    transport,
    count,
    read,
    client,
    credential,
    withSecret,
    withCertificate,
    withOpenPgp,
    obtain,
    obtainPgp,
    holder,
    pgpHolder,
    trust,
    authority,
    statusOf,
  };
}
