import { spawn } from "node:child_process";
import { type Command, Option } from "commander";
import { fail } from "../../base/errors.js";
import { type ConnectionOptions, chooseServer, type Login } from "../../client/tasks/connection.js";

// The flags with which a person signs in, and the browser that they do it in.

export interface LoginFlags {
  readonly login?: boolean;
  readonly deviceCode?: boolean;
}

export function addLoginOptions(command: Command): Command {
  const otherIdentities = ["ref", "secretFile", "cert", "certKey"];
  return command
    .addOption(new Option("--login", "sign in with a browser, in place of a credential").conflicts(otherIdentities))
    .option("--device-code", "with --login: print a code to type into a browser anywhere");
}

/** Undefined where a browser would not appear before the user. */
function browserCommand(): [string, ...string[]] | undefined {
  const { BROWSER, SSH_CONNECTION, DISPLAY, WAYLAND_DISPLAY } = process.env;
  if (BROWSER) return [BROWSER];
  if (SSH_CONNECTION) return undefined;
  if (process.platform === "darwin") return ["open"];
  if (process.platform === "win32") return ["rundll32", "url.dll,FileProtocolHandler"];
  return DISPLAY || WAYLAND_DISPLAY ? ["xdg-open"] : undefined;
}

/** The address has been printed, so a browser that does not start stops nothing. */
function openWith([program, ...words]: [string, ...string[]]): (address: string) => void {
  return (address) =>
    spawn(program, [...words, address], { stdio: "ignore", detached: true })
      .on("error", () => undefined)
      .unref();
}

async function signIn(options: ConnectionOptions & LoginFlags): Promise<Login> {
  const { logIn } = await import("../../client/tasks/login.js");
  const browser = options.deviceCode ? undefined : browserCommand();
  return logIn(await chooseServer(options), options.user, browser && openWith(browser));
}

/** The user is asked once, and only after the other flags have been checked. */
export function withLogin<Options extends ConnectionOptions & LoginFlags>(options: Options): Options {
  if (options.deviceCode && !options.login) fail("usage", "--device-code goes with --login.");
  if (!options.login) return options;
  let login: Promise<Login> | undefined;
  return { ...options, signIn: () => (login ??= signIn(options)) };
}
