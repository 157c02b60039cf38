import type pkcs11js from "pkcs11js";
import { stripLeadingZeros } from "../../base/bytes.js";
import { fail, messageOf } from "../../base/errors.js";
import { quote } from "../../base/text.js";
import * as der from "../../der/index.js";
import { digest, type HashName, hashes } from "../hashes.js";
import { type KeyType, namedSpecs } from "../key-spec.js";
import { type CompositeType, isComposite, isMlDsa, isMlKem, type MlKemType } from "../post-quantum/algorithms.js";
import { curves, ecKey, octetKey, octetKeys, type PublicKey } from "../public-key.js";
import { DsaSignature, type Scheme } from "../signature.js";
import { AlgorithmIdentifier, nullParameters } from "../spki.js";
import type { Calls, Opening } from "./calls.js";

// The calls into an HSM's PKCS#11 module. Any of them can block for ever, so they run in a process of their own.

type Api = typeof pkcs11js;
type Handle = pkcs11js.Handle;

/** From PKCS#11 3.0, which the binding has no names for. */
const edwards = { generate: 0x1055, sign: 0x1057 };

/** From PKCS#11 3.2. */
const mlDsaCalls = { generate: 0x1c, sign: 0x1d, parameterSet: 0x61d };
const mlDsaSets = { mldsa44: 1, mldsa65: 2, mldsa87: 3 };

/** Of ML-DSA-87, the longest. */
const maximumSignatureLength = 4627;

const pointerSize = /64|s390x/.test(process.arch) ? 8 : 4;

/** CK_EDDSA_PARAMS for no prehash and no context, which is all zeros. Without it, the mechanism means Ed25519. */
const pureEd448 = Buffer.alloc(process.platform === "win32" ? 1 + 4 + pointerSize : 3 * pointerSize);

const DigestInfo = der.sequence({ algorithm: AlgorithmIdentifier, digest: der.octetString });

async function loadModule(path: string): Promise<[Api, pkcs11js.PKCS11]> {
  const { default: api } = await import("pkcs11js").catch(() =>
    fail(
      "bad_configuration",
      "PKCS#11 needs the package pkcs11js. Install certbridge again, with a C++ compiler at hand.",
    ),
  );
  const module = new api.PKCS11();
  try {
    module.load(path);
  } catch (error) {
    fail("bad_configuration", `The PKCS#11 module ${path} cannot be loaded: ${messageOf(error)}.`);
  }
  try {
    module.C_Initialize({ flags: api.CKF_OS_LOCKING_OK });
  } catch (error) {
    fail("unavailable", `The PKCS#11 module ${path} cannot be started: ${messageOf(error)}.`);
  }
  return [api, module];
}

function pssMechanism(api: Api, hash: HashName, saltLen: number): pkcs11js.Mechanism {
  if (hash !== "sha256") fail("unsupported_algorithm", "A token signs RSASSA-PSS with SHA-256 only.");
  const parameter: pkcs11js.RsaPSS = {
    type: api.CK_PARAMS_RSA_PSS,
    hashAlg: api.CKM_SHA256,
    mgf: api.CKG_MGF1_SHA256,
    saltLen,
  };
  return { mechanism: api.CKM_RSA_PKCS_PSS, parameter };
}

/** A token signs digests, so that it need not know the hash. */
function mechanismAndInput(api: Api, scheme: Scheme, data: Buffer): [pkcs11js.Mechanism, Buffer] {
  if (isMlDsa(scheme.key)) return [{ mechanism: mlDsaCalls.sign }, data];
  if (scheme.hash === undefined)
    return [{ mechanism: edwards.sign, ...(scheme.key === "ed448" && { parameter: pureEd448 }) }, data];
  if (scheme.key === "ec") return [{ mechanism: api.CKM_ECDSA }, digest(scheme.hash, data)];
  if (scheme.key !== "rsa") fail("unsupported_algorithm", "A token signs with ECDSA, EdDSA or RSA.");
  if (scheme.pssSaltLength !== undefined)
    return [pssMechanism(api, scheme.hash, scheme.pssSaltLength), digest(scheme.hash, data)];
  const algorithm = { algorithm: hashes[scheme.hash].oid, parameters: nullParameters };
  return [{ mechanism: api.CKM_RSA_PKCS }, DigestInfo.write({ algorithm, digest: digest(scheme.hash, data) })];
}

type TokenSpec = Exclude<(typeof namedSpecs)[KeyType], { type: MlKemType | CompositeType }>;

/** The binding passes an attribute that it does not know as bytes, so this is a CK_ULONG as the machine has it. */
function unsignedLong(value: number): Buffer {
  const isShort = process.platform === "win32" || pointerSize === 4;
  return Buffer.from((isShort ? Uint32Array.of(value) : BigUint64Array.of(BigInt(value))).buffer);
}

function generationFor(api: Api, spec: TokenSpec): [mechanism: number, parameters: [number, number | Buffer][]] {
  if (spec.type === "rsa")
    return [
      api.CKM_RSA_PKCS_KEY_PAIR_GEN,
      [
        [api.CKA_MODULUS_BITS, spec.n],
        [api.CKA_PUBLIC_EXPONENT, Buffer.of(1, 0, 1)],
      ],
    ];
  if (spec.type === "ec")
    return [api.CKM_EC_KEY_PAIR_GEN, [[api.CKA_EC_PARAMS, der.objectIdentifier.write(curves[spec.curve].oid)]]];
  if (isMlDsa(spec.type)) return [mlDsaCalls.generate, [[mlDsaCalls.parameterSet, unsignedLong(mlDsaSets[spec.type])]]];
  return [edwards.generate, [[api.CKA_EC_PARAMS, der.objectIdentifier.write(octetKeys[spec.type].oid)]]];
}

function findSlot(module: pkcs11js.PKCS11, label: string): Handle {
  const hasLabel = (slot: Handle): boolean => {
    try {
      return module.C_GetTokenInfo(slot).label.trim() === label;
    } catch {
      // Another reader may hold a card that this module does not know.
      return false;
    }
  };
  const [slot, second] = module.C_GetSlotList(true).filter(hasLabel);
  if (slot === undefined || second !== undefined)
    fail("unavailable", `The HSM has ${second ? "several tokens" : "no token"} with the label ${quote(label)}.`);
  return slot;
}

/** Its caller never has more calls underway than it has sessions. */
export class Driver implements Omit<Calls, "open"> {
  private readonly api: Api;
  private readonly module: pkcs11js.PKCS11;
  private readonly label: string;
  private readonly idle: Handle[];
  private readonly privateKeys = new Map<string, Handle>();

  private constructor([api, module]: [Api, pkcs11js.PKCS11], { label, sessions }: Opening) {
    [this.api, this.module, this.label] = [api, module, label];
    const slot = findSlot(module, label);
    const flags = api.CKF_SERIAL_SESSION | api.CKF_RW_SESSION;
    this.idle = Array.from({ length: sessions }, () => module.C_OpenSession(slot, flags));
  }

  static async open(opening: Opening): Promise<Driver> {
    return new Driver(await loadModule(opening.module), opening);
  }

  /** Lets the HSM know that the sessions have ended. */
  close(): void {
    this.module.C_Finalize();
  }

  private async use<T>(work: (session: Handle) => T | Promise<T>): Promise<T> {
    const session = this.idle.pop() ?? fail("internal", "Every session is in use.");
    try {
      return await work(session);
    } finally {
      this.idle.push(session);
    }
  }

  logIn(pin: string): Promise<void> {
    return this.use((session) => {
      try {
        this.module.C_Login(session, this.api.CKU_USER, pin);
      } catch (error) {
        const cause = messageOf(error);
        if (cause.startsWith("CKR_PIN_"))
          fail("wrong_pin", `The token ${quote(this.label)} refuses the PIN (${cause}).`);
        if (cause !== "CKR_USER_ALREADY_LOGGED_IN") throw error;
      }
    });
  }

  private find(session: Handle, template: pkcs11js.Template): Handle[] {
    this.module.C_FindObjectsInit(session, template);
    const found = this.module.C_FindObjects(session, 4);
    this.module.C_FindObjectsFinal(session);
    return found;
  }

  private privateKey(session: Handle, id: Buffer): Handle {
    const { api } = this;
    const name = id.toString("hex");
    const template = [
      { type: api.CKA_CLASS, value: api.CKO_PRIVATE_KEY },
      { type: api.CKA_ID, value: id },
    ];
    const handle =
      this.privateKeys.get(name) ??
      this.find(session, template)[0] ??
      fail("unavailable", `The token ${quote(this.label)} has no private key with the ID ${name}.`);
    this.privateKeys.set(name, handle);
    return handle;
  }

  async check(id: Buffer): Promise<void> {
    await this.use((session) => this.privateKey(session, id));
  }

  async sign(id: Buffer, scheme: Scheme, data: Buffer): Promise<Buffer> {
    const [mechanism, input] = mechanismAndInput(this.api, scheme, data);
    const value = await this.use((session) => {
      this.module.C_SignInit(session, mechanism, this.privateKey(session, id));
      return this.module.C_SignAsync(session, input, Buffer.alloc(maximumSignatureLength));
    });
    if (scheme.key !== "ec") return value;
    const half = value.length / 2;
    return DsaSignature.write({
      r: stripLeadingZeros(value.subarray(0, half)),
      s: stripLeadingZeros(value.subarray(half)),
    });
  }

  private offers(session: Handle, mechanism: number): boolean {
    return this.module.C_GetMechanismList(this.module.C_GetSessionInfo(session).slotID).includes(mechanism);
  }

  generate(type: KeyType, label: string, id: Buffer): Promise<PublicKey> {
    const { api, module } = this;
    if (isComposite(type) || isMlKem(type))
      fail(
        "unsupported_algorithm",
        `certbridge cannot keep a key of the type ${type} in a token. Choose another type.`,
      );
    const spec = namedSpecs[type];
    const template = (...pairs: [number, number | boolean | string | Buffer][]): pkcs11js.Template =>
      [[api.CKA_TOKEN, true] as const, [api.CKA_ID, id] as const, [api.CKA_LABEL, label] as const, ...pairs].map(
        ([type, value]) => ({ type, value }),
      );
    const [mechanism, parameters] = generationFor(api, spec);
    const onlySigning = template(
      [api.CKA_PRIVATE, true],
      [api.CKA_SENSITIVE, true],
      [api.CKA_EXTRACTABLE, false],
      [api.CKA_SIGN, true],
      [api.CKA_DECRYPT, false],
      [api.CKA_UNWRAP, false],
      [api.CKA_DERIVE, false],
    );
    return this.use(async (session) => {
      if (isMlDsa(spec.type) && !this.offers(session, mlDsaCalls.sign))
        fail(
          "unsupported_algorithm",
          `The token ${quote(this.label)} has no ML-DSA, which came with PKCS#11 3.2. Choose another --key-type, or another token.`,
        );
      const pair = await module
        .C_GenerateKeyPairAsync(session, { mechanism }, template([api.CKA_VERIFY, true], ...parameters), onlySigning)
        .catch((error: unknown) =>
          fail(
            "unavailable",
            `The token ${quote(this.label)} cannot make a key of the type ${type}: ${messageOf(error)}.`,
          ),
        );
      const read = (attribute: number): Buffer =>
        module.C_GetAttributeValue(session, pair.publicKey, [{ type: attribute }])[0]?.value as Buffer;
      if (spec.type === "rsa") {
        const [n, e] = [stripLeadingZeros(read(api.CKA_MODULUS)), stripLeadingZeros(read(api.CKA_PUBLIC_EXPONENT))];
        return { type: "rsa", n, e };
      }
      if (isMlDsa(spec.type)) return octetKey(spec.type, read(api.CKA_VALUE));
      // Tokens differ on whether the point is inside an OCTET STRING.
      const size = spec.type === "ec" ? 1 + 2 * curves[spec.curve].size : octetKeys[spec.type].size;
      const point = read(api.CKA_EC_POINT).subarray(-size);
      return spec.type === "ec" ? ecKey(spec.curve, point) : octetKey(spec.type, point);
    });
  }

  destroy(id: Buffer): Promise<void> {
    return this.use((session) => {
      for (const handle of this.find(session, [{ type: this.api.CKA_ID, value: id }]))
        this.module.C_DestroyObject(session, handle);
    });
  }
}
