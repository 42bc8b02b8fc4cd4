/** The commands, their flags and their help. */
import { Command, CommanderError, Option } from "commander";
import { reasonOf } from "../src/base/errors.ts";
import { VERSION } from "../src/base/version.ts";
import { bench } from "./commands/bench.ts";
import { certs } from "./commands/certs.ts";
import { chat } from "./commands/chat.ts";
import { config } from "./commands/config.ts";
import { doctor } from "./commands/doctor.ts";
import { listen } from "./commands/listen.ts";
import { members } from "./commands/members.ts";
import { call, send } from "./commands/requests.ts";
import { resetQuorum } from "./commands/reset_quorum.ts";
import { secret } from "./commands/secret.ts";
import { checkStored, exportStorage, importStorage, listStorage } from "./commands/storage.ts";
import { errorCodeOf, Exit, exitCodeOf } from "./exit.ts";
import { asCount, asDays, asDuration, asPair, asSize, asSubscription, asTopic } from "./flags.ts";
import type { Host } from "./host.ts";
import { type Assignment, type Invocation, readingOnce, SETTING_FLAGS } from "./invocation.ts";
import { Terminal } from "./terminal.ts";

const EPILOGUE = `
Try "muster chat" in two terminals.

Settings come from --config, then from MUSTER_* variables, then from flags.
Exit codes: 0 done, 1 failed, 2 wrong usage or settings, 3 not found, 130 interrupted.`;

/** Takes the command's arguments and then its flags. Gives the exit code, or nothing for success. */
type Handler = (invocation: Invocation, ...rest: never[]) => number | void | Promise<number | void>;
type Define = (usage: string, description: string, handler: Handler) => Command;

/** Runs a command line, and resolves with its exit code. */
export async function run(args: readonly string[], host: Host): Promise<number> {
  let exitCode: number = Exit.ok;
  const program = new Command("muster")
    .description("Brokerless group communication for Deno, Bun and Node")
    .version(VERSION, "-V, --version", "print the version")
    .option("--json", "print one JSON value a line")
    .helpOption("-h, --help", "print help")
    .helpCommand("help [command]", "print help for a command")
    .addHelpText("after", EPILOGUE)
    .configureHelp({ showGlobalOptions: true })
    .configureOutput({
      writeOut: (text) => host.stdout.write(text),
      writeErr: (text) => host.stderr.write(text),
      getOutHasColors: () => false,
      getErrHasColors: () => false,
    })
    .exitOverride();

  const defineIn = (parent: Command): Define => (usage, description, handler) =>
    parent.command(usage).description(description).action(async function (this: Command) {
      exitCode = await invoke(this, handler, host);
    });
  defineCommands(defineIn(program));
  defineStorageCommands(
    defineIn(program.command("storage").description("list, check, export or import what is stored")),
  );
  try {
    await program.parseAsync(args, { from: "user" });
    return exitCode;
  } catch (error) {
    if (!(error instanceof CommanderError)) throw error;
    return error.exitCode === 0 ? Exit.ok : Exit.usage;
  }
}

function defineCommands(define: Define): void {
  withSettings(define("chat", "talk with other terminals: the demo", chat));
  withSettings(
    define("members", "list the members of a cluster", members)
      .option("-w, --watch", "print each new view")
      .addOption(waitOption()),
  );
  withSettings(
    define("listen [types...]", "print a cluster's multicasts, or a topic's messages", listen)
      .addOption(scopeOption())
      .option("--topic <topic>", `subscribe to a topic, or a pattern like "room/*"; repeatable`, asSubscription)
      .option("-n, --count <number>", "stop after this many", asCount),
  );
  withSettings(
    withRequestFlags(define("send <type> [data]", "send JSON data; - reads standard input", send), "all")
      .addOption(new Option("--topic <topic>", "send to this topic's subscribers").argParser(asTopic).conflicts("to"))
      .addOption(new Option("--delivery <kind>", "the order").choices(["fifo", "total", "unordered"]).default("fifo")),
  );
  withSettings(
    withRequestFlags(define("call <method> [input]", "call a method with JSON input", call), "the coordinator")
      .addOption(new Option("--all", "call every member").conflicts("to")),
  );
  withSettings(
    define("doctor", "show what discovery finds, and why an address fails", doctor)
      .option("--timeout <duration>", "how long to wait for answers (default: 7s, over UDP 2s)", asDuration),
  );
  withSettings(
    define("config", "check the settings, and print them without secrets", config)
      .option("--elsewhere", "they are another host's: do not look for their addresses on this one"),
  );
  withSettings(
    define("relay", "join this site to others, as its gateway", async (invocation, flags: never) => {
      // No other command needs an HTTP stack.
      await (await import("./commands/relay.ts")).relay(invocation, flags);
    }).addOption(durationOption("--drain", "how long to hand over messages on SIGTERM", 20_000)),
  );
  withSettings(
    define("reset-quorum", "let a group go on whose majority is gone for good", resetQuorum)
      .option("--yes", "confirm that the missing members are dead")
      .addOption(waitOption()),
  );
  define("secret [file]", "make a secret or a token", secret);
  define("certs <folder> <names...>", "make a CA, and a certificate for each name", certs)
    .option("--days <number>", "how long the members' certificates last", asDays, 825);
  withSettings(
    define("bench", "measure latency and throughput on your network", bench)
      .option("--serve", "be the other end, until interrupted")
      .option("--size <bytes>", "the size of a message", asSize, 1024)
      .addOption(durationOption("--duration", "how long to measure", 6000))
      .addOption(waitOption()),
  );
}

function defineStorageCommands(define: Define): void {
  const withPlace = (name: string, description: string, handler: Handler) =>
    define(name, description, handler)
      .argument("<storage>", "a folder, or a postgres:// URL")
      .option("--table <name>", `the table in PostgreSQL (default: "muster_storage")`);
  const prefix = () => new Option("--prefix <start>", `only the keys that start so, like "blocks/map/"`);
  withPlace("list", "list the blocks and other records", listStorage).addOption(prefix());
  withPlace("check", "read everything, and report any damage", checkStored).addOption(prefix());
  withPlace("export", "copy what is stored into a new file", exportStorage)
    .argument("<file>", "the file to make")
    .addOption(prefix());
  withPlace("import", "store what was exported; nothing is replaced", importStorage)
    .argument("<file>", "the export")
    .option("--cluster <name>", "give the records to this cluster");
}

function durationOption(flag: string, help: string, defaultMs: number): Option {
  return new Option(`${flag} <duration>`, help).argParser(asDuration).default(defaultMs, `${defaultMs / 1000}s`);
}

function waitOption(): Option {
  return durationOption("--wait", "how long to look for the others", 2000);
}

function scopeOption(): Option {
  return new Option("--scope <name>", "use this scope of the channel");
}

function withRequestFlags(command: Command, receivers: string): Command {
  return command
    .option("--to <member>", `a member's name, id or address (default: ${receivers})`)
    .addOption(scopeOption())
    .option("-H, --header <key=value>", "add a header; repeatable", asPair)
    .addOption(new Option("--text", "send the data as one string").conflicts("bytes"))
    .option("--bytes", "send the data as a Uint8Array")
    .addOption(durationOption("--timeout", "how long to wait for answers", 10_000))
    .addOption(waitOption());
}

function withSettings(command: Command): void {
  command.optionsGroup("Settings:").option("-c, --config <file>", "a configuration file (default: $MUSTER_CONFIG)");
  for (const [flag, , help] of SETTING_FLAGS) command.option(flag, help);
  command.option("--set <key=value>", "any other setting, like timeouts.suspect=10s; repeatable", asPair);
  command.option("-v, --verbose", "log views and other details");
}

async function invoke(command: Command, handler: Handler, host: Host): Promise<number> {
  const flags = command.optsWithGlobals();
  const terminal = new Terminal(host, flags.json === true);
  const assignments: Assignment[] = [
    ...Object.entries(flags.set ?? {}).map(([key, value]) => ({ flag: "--set", key, value })),
    ...SETTING_FLAGS.map(([usage, key]) => {
      const option = new Option(usage);
      return { flag: option.long!, key, value: flags[option.attributeName()] };
    }).filter(({ value }) => value !== undefined),
  ];
  const invocation = {
    command: command.name(),
    host: { ...host, disk: readingOnce(host.disk) },
    terminal,
    file: flags.config,
    assignments,
    verbose: flags.verbose,
  };
  try {
    return await handler(invocation, ...[...command.processedArgs, flags] as never[]) ?? Exit.ok;
  } catch (error) {
    const code = errorCodeOf(error);
    if (code !== "aborted") terminal.failure(code, reasonOf(error));
    return exitCodeOf(code);
  }
}
