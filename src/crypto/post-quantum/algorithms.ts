// The post-quantum algorithms and their sizes, in bytes.

const signatures = "2.16.840.1.101.3.4.3";
const kems = "2.16.840.1.101.3.4.4";

/** FIPS 204 and RFC 9881. `strength` is in bits. */
export const mlDsa = {
  mldsa44: { title: "ML-DSA-44", oid: `${signatures}.17`, size: 1312, seed: 32, expanded: 2560, strength: 128 },
  mldsa65: { title: "ML-DSA-65", oid: `${signatures}.18`, size: 1952, seed: 32, expanded: 4032, strength: 192 },
  mldsa87: { title: "ML-DSA-87", oid: `${signatures}.19`, size: 2592, seed: 32, expanded: 4896, strength: 256 },
} as const;

/** FIPS 203 and RFC 9935. */
export const mlKem = {
  mlkem512: { title: "ML-KEM-512", oid: `${kems}.1`, size: 800, seed: 64, expanded: 1632, strength: 128 },
  mlkem768: { title: "ML-KEM-768", oid: `${kems}.2`, size: 1184, seed: 64, expanded: 2400, strength: 192 },
  mlkem1024: { title: "ML-KEM-1024", oid: `${kems}.3`, size: 1568, seed: 64, expanded: 3168, strength: 256 },
} as const;

/** Those of FIPS 205 that OpenPGP has. A secret key is twice the size of the public one, and ends with it. */
export const slhDsa = {
  slhdsa128s: { title: "SLH-DSA-SHAKE-128s", oid: `${signatures}.26`, size: 32, strength: 128 },
  slhdsa128f: { title: "SLH-DSA-SHAKE-128f", oid: `${signatures}.27`, size: 32, strength: 128 },
  slhdsa256s: { title: "SLH-DSA-SHAKE-256s", oid: `${signatures}.30`, size: 64, strength: 256 },
} as const;

/** The classical halves of the composites. A secret has the size of its public key, and a signature twice that. */
export const halves = {
  ed25519: { oid: "1.3.101.112", size: 32 },
  ed448: { oid: "1.3.101.113", size: 57 },
  x25519: { oid: "1.3.101.110", size: 32 },
  x448: { oid: "1.3.101.111", size: 56 },
} as const;

export type MlDsaType = keyof typeof mlDsa;
export type MlKemType = keyof typeof mlKem;
export type SlhDsaType = keyof typeof slhDsa;
export type LatticeType = MlDsaType | MlKemType;
export type HalfType = keyof typeof halves;

export const lattices = { ...mlDsa, ...mlKem } as const;

/** X.509's composites are built in another way, so CMP names these by OIDs of our own, from a UUID and OpenPGP's number. */
const ownArc = "2.25.37550131480563511782668078004362412413";

function composite<Lattice extends LatticeType, Half extends HalfType>(id: number, lattice: Lattice, half: Half) {
  const { title, size, strength } = lattices[lattice];
  const halfTitle = half.replace(/^./, (letter) => letter.toUpperCase());
  return {
    title: `${title}+${halfTitle}`,
    oid: `${ownArc}.${id}`,
    size: halves[half].size + size,
    strength,
    lattice,
    half,
  };
}

/** RFC 9980. In keys, secrets and signatures alike, the classical half comes first. */
export const composites = {
  "mldsa65-ed25519": composite(30, "mldsa65", "ed25519"),
  "mldsa87-ed448": composite(31, "mldsa87", "ed448"),
  "mlkem768-x25519": composite(35, "mlkem768", "x25519"),
  "mlkem1024-x448": composite(36, "mlkem1024", "x448"),
} as const;

export type CompositeType = keyof typeof composites;

export const postQuantumKeys = { ...lattices, ...composites, ...slhDsa } as const;
export type PostQuantumType = keyof typeof postQuantumKeys;
export const postQuantumTypes = Object.keys(postQuantumKeys) as PostQuantumType[];

export type PostQuantumSigningType = MlDsaType | SlhDsaType | "mldsa65-ed25519" | "mldsa87-ed448";

export const isPostQuantum = (type: string): type is PostQuantumType => Object.hasOwn(postQuantumKeys, type);
export const isMlDsa = (type: string): type is MlDsaType => Object.hasOwn(mlDsa, type);
export const isMlKem = (type: string): type is MlKemType => Object.hasOwn(mlKem, type);
export const isLattice = (type: string): type is LatticeType => Object.hasOwn(lattices, type);
export const isSlhDsa = (type: string): type is SlhDsaType => Object.hasOwn(slhDsa, type);
export const isComposite = (type: string): type is CompositeType => Object.hasOwn(composites, type);

export function signsPostQuantum(type: string): type is PostQuantumSigningType {
  return isPostQuantum(type) && !type.startsWith("mlkem");
}

/** certbridge puts none of these in an X.509 certificate. */
export const isOpenPgpOnly = (type: string): boolean => isComposite(type) || isSlhDsa(type);

/** The classical half of a composite's key or secret, and then the other. */
export function splitComposite(type: CompositeType, bytes: Buffer): [half: Buffer, lattice: Buffer] {
  const { size } = halves[composites[type].half];
  return [bytes.subarray(0, size), bytes.subarray(size)];
}

export function compositeSecretSize(type: CompositeType): number {
  const { half, lattice } = composites[type];
  return halves[half].size + lattices[lattice].seed;
}
