import { digest } from "../crypto/hashes.js";

const zBase32 = "ybndrfg8ejkmcpqxot1uwisza345h769";

/** Where the Web Key Directory has an address, which must be in lower case: its domain, and the name of its file. */
export function wkdPlace(address: string): { readonly domain: string; readonly hash: string } {
  const at = address.lastIndexOf("@");
  const bits = [...digest("sha1", Buffer.from(address.slice(0, at)))]
    .map((byte) => byte.toString(2).padStart(8, "0"))
    .join("");
  return {
    domain: address.slice(at + 1),
    hash: bits.replace(/.{5}/g, (group) => zBase32.charAt(Number.parseInt(group, 2))),
  };
}
