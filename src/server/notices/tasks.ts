import { Counter, Gauge } from "prom-client";
import { readBacklog } from "../../store/notices.js";
import type { Service } from "../node/service.js";
import type { Task } from "../runtime/upkeep.js";
import { followAuditLog, startFollowing } from "./events.js";
import type { MailingCa } from "./notice.js";
import { sendWaiting } from "./outbox.js";
import type { Delivery } from "./smtp.js";
import { survey } from "./survey.js";

// The recurring tasks of a server that has a mail server, with their metrics.

/** Call it before the server listens, so that its first issuance is news. `present` follows a rollover. */
export async function noticeTasks(
  present: () => MailingCa,
  { log, metrics }: Pick<Service, "log" | "metrics">,
  signal: AbortSignal,
): Promise<Task[]> {
  const registers = [metrics.registry];
  const mails = new Counter({
    name: "certbridge_mails_total",
    help: "Tries to hand a mail to the mail server",
    labelNames: ["result"],
    registers,
  });
  const gauge = (name: string, help: string): Gauge => new Gauge({ name, help, aggregator: "max", registers });
  const waiting = gauge("certbridge_notices_waiting", "Notices that have not been mailed yet");
  const delay = gauge("certbridge_notices_delay_seconds", "For how long the oldest notice should have been gone");

  function observe(to: string, delivery: Delivery): void {
    mails.inc({ result: delivery.result });
    if (delivery.result === "sent") log.info({ to }, "A notice was mailed.");
    else log.warn({ to, result: delivery.result }, delivery.cause);
  }

  async function measure(): Promise<void> {
    const { store, clock } = present();
    const backlog = await readBacklog(store.read, clock());
    waiting.set(backlog.waiting);
    delay.set(backlog.delay);
  }

  await startFollowing(present());
  return [
    { name: "notices", seconds: 2, run: () => followAuditLog(present(), signal) },
    { name: "survey", seconds: 60, run: () => survey(present(), signal) },
    { name: "mail", seconds: 2, run: () => sendWaiting(present(), signal, observe) },
    { name: "backlog", seconds: 15, run: measure },
  ];
}
