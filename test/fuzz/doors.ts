// The two ways by which the fuzzer's inputs reach a CA.

import { expect } from "vitest";
import { pem } from "../../src/base/blocks.js";
import { attempt, CertbridgeError, fail } from "../../src/base/errors.js";
import { answerStatusRequest } from "../../src/ca/revocation/ocsp.js";
import { decodeMessage, mediaType } from "../../src/cmp/message.js";
import { examine } from "../../src/directory/examine.js";
import { upload } from "../../src/directory/upload.js";
import { checkPaste, checkUpload } from "../../src/gateway/checks/uploads.js";
import { readPackets } from "../../src/openpgp/packet.js";
import { cliNode, startIsolated } from "../support/cli.js";

/** Whatever the CA takes, a gateway must have let through. `world.transport` sees to that for CMP. */
async function alsoAtGateway(check, work) {
  const refusal = attempt(check);
  const result = await work();
  if (refusal instanceof CertbridgeError) throw new Error(`Only a gateway refuses this: ${refusal.message}`);
  return result;
}

export function inProcess(world) {
  return {
    async cmp(bytes) {
      const reply = await world.transport(bytes);
      expect(world.logged.filter(({ level }) => level > 30)).toEqual([]);
      return reply;
    },
    ocsp: async (bytes) => (await answerStatusRequest(world.ca, bytes)).content,
    upload: (bytes) =>
      alsoAtGateway(
        () => checkUpload(readPackets(bytes)),
        () => upload(world.ca, readPackets(bytes)),
      ),
    paste: (text) =>
      alsoAtGateway(
        () => checkPaste(text),
        () => examine(world.ca, text),
      ),
  };
}

/** The built CA serves the same folder, in a namespace that only the built gateway can reach. */
export async function throughGateway(world) {
  const node = cliNode({ CERTBRIDGE_PASSPHRASE: "passphrase" }, world.ca.folder);
  node.configure((text) => text.replace("[server]", "[server]\nmax_failed_authentications = 0"));
  await startIsolated(node, [], ["--max-failures", "0"]);

  async function post(path, body, headers = {}) {
    const response = await fetch(node.url + path, { method: "POST", body, headers });
    const content = Buffer.from(await response.arrayBuffer());
    expect(node.log + node.gateway.log).not.toMatch(/"level":"(warn|error)"/);
    node.log = node.gateway.log = "";
    expect(response.status, content.toString()).toBeLessThan(500);
    return response.ok ? content : fail("refused", content.toString());
  }
  async function send(bytes) {
    const reply = await post("/.well-known/cmp", bytes, { "content-type": mediaType }).catch((error) =>
      expect.fail(error.message),
    );
    const { failInfo, statusString } = decodeMessage(reply).body.value.value?.pKIStatusInfo ?? {};
    return { reply, failInfo: String(failInfo), text: String(statusString) };
  }
  return {
    async cmp(bytes) {
      const first = await send(bytes);
      // A client asks again after a lost connection. If the input was its cause, it is lost again.
      const { reply, failInfo, text } = first.text.includes("cannot reach the CA") ? await send(bytes) : first;
      expect(failInfo, text).not.toMatch(/^system/);
      return reply;
    },
    ocsp: (bytes) => post("/ocsp", bytes),
    upload: (bytes) => post("/pks/add", new URLSearchParams({ keytext: pem("PGP PUBLIC KEY BLOCK", bytes, "\n") })),
    paste: (text) => post("/", new URLSearchParams({ text: text.toString() })),
  };
}
