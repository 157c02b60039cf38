// A composite key's identity is made of those that its halves have as keys by themselves. Blocks, origins and the index of
// keys hold only the halves, so a report on one finds every key that has it. These texts are stored.

const separator = "+";

export const compositeIdentity = (halves: readonly string[]): string => halves.join(separator);

/** The two of a composite. Any other identity is its own only part. */
export const partsOf = (identity: string): string[] => identity.split(separator);

export const allPartsOf = (identities: Iterable<string>): string[] => [...new Set([...identities].flatMap(partsOf))];

/** Whether the two keys fall together. */
export function sharePart(left: string | undefined, right: string): boolean {
  return left !== undefined && partsOf(left).some((part) => partsOf(right).includes(part));
}
