import { decodeMessage, statuses } from "../../src/cmp/message.js";
import { checkMessage } from "../../src/gateway/checks/message.js";

function grantsAnything(reply) {
  const { kind, value } = decodeMessage(reply).body.value;
  if (kind === "nested") return value.some(grantsAnything);
  const status = value?.pKIStatusInfo ?? value?.response?.[0]?.status ?? value?.status?.[0];
  return status?.status !== statuses.rejection;
}

/** Every message that any test has a CA grant must pass a gateway's checks too. */
export async function expectForwardable(request, reply) {
  if (!grantsAnything(reply)) return reply;
  await checkMessage(decodeMessage(request)).catch((cause) => {
    throw new Error(`The CA takes this message, and a gateway would refuse it: ${cause.message}`);
  });
  return reply;
}
