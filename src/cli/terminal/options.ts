import type { Command } from "commander";
import { parseCount } from "../../base/count.js";
import { type PassphraseFlags, TerminalUser } from "./user.js";

// The global options, and helpers for declaring a command.

export interface GlobalOptions extends PassphraseFlags {
  readonly user: TerminalUser;
  readonly json?: boolean;
  readonly dir?: string;
}

/** Adapts a handler to commander: it gets the options, the global ones included, and then the arguments. */
export function run<Options, Arguments extends unknown[]>(
  handler: (options: Options & GlobalOptions, ...operands: Arguments) => Promise<void>,
): (this: Command) => Promise<void> {
  return function (this: Command) {
    const flags = this.optsWithGlobals();
    const options = { ...flags, user: new TerminalUser(flags) };
    return handler(options as Options & GlobalOptions, ...(this.processedArgs as Arguments));
  };
}

/** For an option that may be repeated. */
export function collect(value: string, earlier: readonly string[] = []): string[] {
  return [...earlier, value];
}

export function examples(...lines: string[]): string {
  return `\nExamples:\n${lines.map((line) => `  ${line}`).join("\n")}`;
}

export function parseUses(text: string): number | "unlimited" {
  return text === "unlimited" ? text : parseCount(text, 1e9);
}

export function parsePathLength(text: string): number {
  return text === "0" ? 0 : parseCount(text, 8);
}
