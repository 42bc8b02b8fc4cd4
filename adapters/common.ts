import { randomFillSync } from "node:crypto";
import { networkInterfaces } from "node:os";
import process from "node:process";
import type { Adapter, NetworkInterface } from "../src/base/adapter.ts";
import { ciphers } from "./ciphers.ts";
import { clock } from "./clock.ts";
import { bindDatagram, bindMulticast, sourceAddress } from "./datagram.ts";
import { files } from "./files.ts";
import { lookup, lookupService } from "./names.ts";

function interfaces(): NetworkInterface[] {
  return Object.entries(networkInterfaces()).flatMap(([name, addresses = []]) =>
    addresses.flatMap(({ address, cidr }) => cidr === null ? [] : [{ name, address, cidr }])
  );
}

function onShutdown(callback: () => void): () => void {
  const listener = (): void => callback();
  process.on("SIGINT", listener).on("SIGTERM", listener);
  return () => void process.off("SIGINT", listener).off("SIGTERM", listener);
}

/** What the three runtimes do alike, through Node's modules. Deno asks for a permission only when a member is used. */
export const common: Required<Omit<Adapter, "name" | "listen" | "dial" | "ignores">> = {
  clock,
  randomBytes: (length) => randomFillSync(new Uint8Array(length)),
  bindDatagram,
  bindMulticast,
  lookup,
  lookupService,
  interfaces,
  sourceAddress,
  onShutdown,
  ciphers,
  files,
};
