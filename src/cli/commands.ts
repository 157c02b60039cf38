import { type Commands, runProgram } from "./program.js";

/** Only the command that runs is loaded. */
const commands: Commands = {
  init: () => import("./init.js"),
  serve: () => import("./serve.js"),
  status: () => import("./status.js"),
  credential: () => import("./credential.js"),
  trust: () => import("./trust.js"),
  pending: () => import("./pending.js"),
  list: () => import("./list.js"),
  show: () => import("./show.js"),
  holder: () => import("./holder.js"),
  export: () => import("./export.js"),
  revoke: () => import("./revoke.js"),
  release: () => import("./release.js"),
  unblock: () => import("./unblock.js"),
  offboard: () => import("./offboard.js"),
  readmit: () => import("./readmit.js"),
  delegate: () => import("./delegate.js"),
  audit: () => import("./audit.js"),
  backup: () => import("./backup.js"),
  restore: () => import("./restore.js"),
  move: () => import("./move.js"),
  rollover: () => import("./rollover.js"),
  "root-crl": () => import("./root-crl.js"),
  passphrase: () => import("./passphrase.js"),
  bootstrap: () => import("./bootstrap.js"),
  enroll: () => import("./enroll.js"),
  renew: () => import("./renew.js"),
  "request-revocation": () => import("./request-revocation.js"),
  convert: () => import("./convert.js"),
  verify: () => import("./verify.js"),
  approve: () => import("./approve.js"),
  prune: () => import("./prune.js"),
  inspect: () => import("./inspect.js"),
};

await runProgram(commands);
