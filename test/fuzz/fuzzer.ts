import { expect, it } from "vitest";
import { CertbridgeError } from "../../src/base/errors.js";
import { decodeMessage } from "../../src/cmp/message.js";
import { writeElement } from "../../src/der/index.js";
import { isBehindGateway } from "../support/privileges.js";
import { mutator } from "./mutations.js";

// `npm run fuzz` makes a million mutations. The seed decides them, but the keys that they start from are new each time,
// so a failure prints its input.

const total = Number(process.env.CERTBRIDGE_FUZZ_INPUTS ?? 10_000);
export const mutate = mutator(Number(process.env.CERTBRIDGE_FUZZ_SEED ?? 4212));

const sequence = (...parts) => writeElement(0x30, parts);

export function fuzzer(world, door) {
  /** Each `work` may succeed, or fail with an error of ours that has no other behind it. */
  function fuzzDoor(title, share, seeds, change, work) {
    it(title, { timeout: total * 20 }, async () => {
      let [accepted, slowest] = [0, 0];
      for (let count = 0; count < total * share; count++) {
        const seed = mutate.pick(seeds);
        const input = change(seed);
        const start = performance.now();
        try {
          accepted += Number((await work(input, seed)) !== false);
        } catch (error) {
          if (!(error instanceof CertbridgeError) || error.code === "internal" || error.cause !== undefined)
            throw new Error(`${error.message}\nThe input: ${input.toString("base64")}`, { cause: error });
        }
        slowest = Math.max(slowest, performance.now() - start);
        world.logged.length = 0;
        if (count % 500 === 0) await new Promise(setImmediate);
      }
      if (total > 10_000)
        process.stderr.write(
          `${title}: ${total * share} inputs, ${accepted} accepted, the slowest in ${Math.round(slowest)} ms\n`,
        );
      // Otherwise the mutations would only be testing the first check.
      expect(accepted).toBeGreaterThan(0);
    });
  }

  /** For what no server has a part in. */
  function fuzz(...terms) {
    if (!isBehindGateway()) fuzzDoor(...terms);
  }

  async function answer(bytes) {
    const { value } = decodeMessage(await door.cmp(bytes)).body.value;
    return value?.response?.[0].certifiedKeyPair !== undefined;
  }

  /** Protects whatever bytes it is given as a message's body. */
  async function sendBody(sender, input) {
    const { header, extraCerts } = decodeMessage(await sender.encode({ kind: "genm", value: [] }, { pvno: 3 }));
    const protection = writeElement(3, [Buffer.of(0), await sender.protector.protect(sequence(header.der, input))]);
    const others = extraCerts ? [writeElement(0xa1, [sequence(...extraCerts.map(({ value }) => value))])] : [];
    return answer(sequence(header.der, input, writeElement(0xa0, [protection]), ...others));
  }

  return { fuzz, fuzzDoor, answer, sendBody };
}
