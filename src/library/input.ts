import { asBuffer } from "../base/bytes.js";

/**
 * The content of a file, in any form that the command line reads.
 *
 * @example
 * ```ts
 * const root: Input = await readFile("root.pem");
 * ```
 */
export type Input = Uint8Array | string;

export function bytesOf(input: Input): Buffer {
  return typeof input === "string" ? Buffer.from(input) : asBuffer(input);
}
