import { Cursor, writeElement } from "../../src/der/index.js";
import { makePacket, readPackets, writePackets } from "../../src/openpgp/packet.js";
import { signatureIn, writeSignature, writeSignedPart } from "../../src/openpgp/signature.js";

// Mutations that mostly keep the framing sound, so that they reach the code behind it.

export function mutator(seed) {
  let state = seed >>> 0 || 1;
  const below = (limit) => {
    state ^= state << 13;
    state ^= state >>> 17;
    state ^= state << 5;
    return Math.floor(((state >>> 0) / 2 ** 32) * limit);
  };
  const pick = (list) => list[below(list.length)];
  const telling = () => pick([0, 1, 2, 3, 4, 5, 6, 0x7f, 0x80, 0x81, 0xc0, 0xff, below(256), below(32)]);
  const texts = [
    "",
    "*",
    "@",
    "\0",
    "..",
    "%",
    "\u202e",
    "é",
    "<a@b>",
    "-1",
    "__proto__",
    "99991231235959Z",
    "\n",
    "[",
    "://",
  ];

  function bytes(input) {
    const [copy, at] = [Buffer.from(input), below(input.length)];
    const spliced = (removed, added) => Buffer.concat([input.subarray(0, at), added, input.subarray(at + removed)]);
    return pick([
      () => copy.fill(telling(), at, Math.min(at + 1, copy.length)),
      () => copy.fill(telling(), Math.min(below(8), copy.length), Math.min(below(9), copy.length)),
      () => copy.fill((copy[at] ?? 0) ^ (1 << below(8)), at, Math.min(at + 1, copy.length)),
      () => copy.fill(pick([0, 0xff]), at, Math.min(at + 1 + below(40), copy.length)),
      () => input.subarray(0, at),
      () => spliced(1 + below(4), Buffer.alloc(0)),
      () => spliced(0, Buffer.alloc(pick([1, 2, 9, 300]), telling())),
      () => spliced(below(2), Buffer.from(pick(texts))),
      () => Buffer.from([telling()]),
    ])();
  }

  /** Removes, repeats, moves, borrows or changes one item. */
  function list(items, change, borrow) {
    const [at, to] = [below(items.length), below(items.length + 1)];
    if (items.length === 0) return [borrow()];
    const changed = () => items.with(at, change(items[at]));
    return pick([
      () => items.toSpliced(at, 1),
      () => items.toSpliced(to, 0, items[at]),
      () => items.toSpliced(at, 1).toSpliced(to, 0, items[at]),
      () => items.toSpliced(at, below(2), borrow()),
      ...Array(5).fill(changed),
    ])();
  }

  function elements(content) {
    try {
      const [cursor, found] = [new Cursor(content, "strict"), []];
      while (cursor.remaining > 0) found.push(cursor.next());
      return found;
    } catch {
      return [];
    }
  }

  const spare = { elements: [Buffer.of(5, 0)], packets: [], subpackets: [] };
  const keep = (pool, item) => pool.splice(below(500), 1, item);

  function der(input) {
    const [element, second] = elements(input);
    if (element === undefined || second !== undefined || below(60) === 0) return bytes(input);
    const { tag, content } = element;
    keep(spare.elements, input);
    if (below(25) === 0)
      return writeElement(
        pick([1, 2, 3, 4, 5, 6, 12, 19, 22, 23, 24, 28, 30, 0x30, 0x31, 0x80 + below(9), 0xa0 + below(27)]),
        [content],
      );
    if (tag & 0x20) {
      const children = elements(content).map((each) => each.bytes);
      // Mostly downwards, and into the larger parts, where most fields are.
      const position = below(content.length);
      const at =
        below(3) === 0
          ? below(children.length)
          : children.findLastIndex(({ byteOffset }) => byteOffset - content.byteOffset <= position);
      return writeElement(
        tag,
        children.length > 0 && below(6) > 0
          ? children.with(at, der(children[at]))
          : list(children, der, () => pick(spare.elements)),
      );
    }
    if (tag === 4 && elements(content).length === 1 && content[0] < 0x80) return writeElement(4, [der(content)]);
    return writeElement(tag, [
      tag === 4 && content.length > 60 && content[0] >= 0x80 ? packets(content) : bytes(content),
    ]);
  }

  function packet(given) {
    const signature = signatureIn(given);
    if (below(12) === 0) return makePacket(pick([2, 5, 6, 7, 13, 14, 17, below(64)]), given.body);
    if (signature === undefined || signature.version === 3 || below(2) === 0)
      return makePacket(given.type, bytes(given.body));
    for (const each of signature.hashed) keep(spare.subpackets, each);
    const subpacket = ({ type, critical, data }) =>
      below(2)
        ? {
            type,
            critical,
            data: type === 100 ? Buffer.concat([data.subarray(0, 3), der(data.subarray(3))]) : bytes(data),
          }
        : { type: pick([below(40), 100]), critical: below(2) === 0, data };
    const changed = (area) =>
      list(area, subpacket, () => pick(spare.subpackets) ?? { type: 2, critical: false, data: Buffer.of() });
    const isHashed = below(3) > 0;
    const signedPart = isHashed
      ? writeSignedPart({ ...signature, hashed: changed(signature.hashed) })
      : signature.signedPart;
    return makePacket(
      2,
      writeSignature({ ...signature, signedPart }, isHashed ? signature.unhashed : changed(signature.unhashed)),
    );
  }

  function packets(input) {
    let all = [];
    try {
      all = readPackets(input);
    } catch {
      // Already past reading.
    }
    if (all.length === 0 || below(30) === 0) return bytes(input);
    keep(spare.packets, pick(all));
    return writePackets(list(all, packet, () => pick(spare.packets)));
  }

  function lines(input) {
    const all = input.toString("latin1").split("\n");
    const line = (text) => bytes(Buffer.from(text, "latin1")).toString("latin1");
    return Buffer.from(
      list(all, line, () => pick(["", "=", "Comment: x", "-----", "-----BEGIN X509 CRL-----", pick(all)])).join(
        pick(["\n", "\n", "\r\n", "\r"]),
      ),
      "latin1",
    );
  }

  const repeated = (once) => (input) => {
    let result = input;
    for (let count = pick([1, 1, 1, 2, 2, 4]); count > 0; count--) result = once(result);
    return result;
  };
  return { pick, der: repeated(der), packets: repeated(packets), lines: repeated(lines) };
}
