/** Runs a command on a network of its own, where fixed ports, multicast and DNS can disturb nobody. */
import { spawnSync } from "node:child_process";
import process from "node:process";

/** A command prefix: new network and mount namespaces with loopback up, then the shell commands of `setup`. */
export function isolated(...setup: string[]): string[] {
  const script = ["ip link set lo up", ...setup, 'exec "$@"'].join(" && ");
  return ["unshare", process.getuid?.() === 0 ? "-nm" : "-rnm", "sh", "-c", script, "sh"];
}

/** A command prefix: the network of the process `pid`, which {@link isolated} started. */
export function beside(pid: number): string[] {
  return ["nsenter", "-t", String(pid), "-n", ...process.getuid?.() === 0 ? [] : ["-U", "--preserve-credentials"]];
}

/** A test's `skip` option for hosts where {@link isolated} does not work. */
export function skipWithoutIsolation(): string | false {
  const [program, ...args] = isolated();
  return spawnSync(program, [...args, "true"]).status !== 0 && "needs Linux, unshare, ip and leave to make namespaces";
}
