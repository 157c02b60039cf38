import type { InfoTypeAndValue } from "../../cmp/message.js";
import { ask, type Patience } from "./poll.js";
import type { Session } from "./session.js";

/** Sends a genm with one question, and gives the value of its answer if that has one. */
export async function askAbout(
  session: Session,
  question: InfoTypeAndValue,
  patience: Patience,
  answerType = question.infoType,
): Promise<Buffer | undefined> {
  const { value: body } = (await ask(session, { kind: "genm", value: [question] }, patience)).body;
  return body.kind === "genp" ? body.value.find(({ infoType }) => infoType === answerType)?.infoValue : undefined;
}
