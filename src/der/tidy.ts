import { type AsnType, fromBER } from "asn1js";
import { asBuffer } from "../base/bytes.js";
import { fail } from "../base/errors.js";
import { constructedBit, Fault, onlyElement, withTag, writeElement } from "./element.js";

// BER as DER, as far as that needs no schema. It is for what a signature keeps anyone from repairing.

/** Each value becomes an object, so this is not for long input. */
const maximumBytes = 64 * 1024;
const maximumDepth = 48;

const [booleanTag, integerTag, bitStringTag, sequenceTag, setTag] = [1, 2, 3, 0x30, 0x31];

function parse(input: Buffer, name: string): AsnType {
  if (input.length > maximumBytes) fail("too_large", `${name} is not DER, and has over ${maximumBytes} bytes.`);
  try {
    const { offset, result } = fromBER(new Uint8Array(input), { maxNodes: input.length, parseEmbedded: false });
    if (offset === input.length) return result;
  } catch {
    // Reported below.
  }
  return fail("malformed_der", `${name} is neither DER nor BER.`);
}

const bytesOf = (node: AsnType): Buffer => asBuffer(node.valueBeforeDecodeView);

/** asn1js takes the pieces of a character string for its text, so those are read again as a SEQUENCE. */
function childrenOf(node: AsnType): AsnType[] {
  const { value } = node.valueBlock as { value?: unknown };
  if (Array.isArray(value)) return value;
  return childrenOf(parse(withTag(bytesOf(node), sequenceTag), "A string in pieces"));
}

function primitive(tag: number, content: Buffer): Buffer {
  if (tag === booleanTag && content.length === 1) return Buffer.of(content[0] === 0 ? 0 : 0xff);
  let start = 0;
  while (tag === integerTag && content[start] === 0 && (content[start + 1] ?? 0x80) < 0x80) start++;
  return content.subarray(start);
}

function rewrite(node: AsnType, depth = 0): Buffer {
  if (depth > maximumDepth) throw new Fault("it is nested too deeply");
  const bytes = bytesOf(node);
  const tag = bytes[0] ?? 0;
  // No structure of ours has a tag number that takes several bytes.
  if ((tag & 0x1f) === 0x1f) return bytes;
  if (!node.idBlock.isConstructed) return writeElement(tag, [primitive(tag, onlyElement(bytes, "lenient").content)]);
  const parts = childrenOf(node).map((child) => rewrite(child, depth + 1));
  if (tag === setTag) parts.sort(Buffer.compare);
  const isStringInPieces = tag < 0x40 && ![sequenceTag, setTag, bitStringTag | constructedBit].includes(tag);
  if (!isStringInPieces) return writeElement(tag, parts);
  return writeElement(
    tag & ~constructedBit,
    parts.map((part) => onlyElement(part, "lenient").content),
  );
}

export function toDer(input: Buffer, name: string): Buffer {
  try {
    return rewrite(parse(input, name));
  } catch (error) {
    if (!(error instanceof Fault)) throw error;
    return fail("malformed_der", `${name} is neither DER nor BER.`);
  }
}

/** The encodings inside a constructed value, each as it came. */
export function partsOfBer(input: Buffer, name: string): Buffer[] {
  const node = parse(input, name);
  return node.idBlock.isConstructed ? childrenOf(node).map(bytesOf) : [];
}
