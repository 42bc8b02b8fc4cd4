/** JGroups as a contestant, from the jar that `JGROUPS_JAR` names. */
import { execFileSync, spawn } from "node:child_process";
import { delimiter } from "node:path";
import process from "node:process";
import { fileURLToPath } from "node:url";
import { type Launcher, SCRATCH } from "./team.ts";

const jar = process.env.JGROUPS_JAR;
let compiled = false;

export const lacksJGroups = (): string | undefined => jar ? undefined : "JGROUPS_JAR names no jar";

export const jgroups: Launcher = (_, { index, members, bytes, variant = "" }) => {
  const source = fileURLToPath(new URL("programs/JGroupsMember.java", import.meta.url));
  if (!compiled) execFileSync("javac", ["-cp", jar!, "-d", SCRATCH, source]);
  compiled = true;
  const flags = ["-Djava.net.preferIPv4Stack=true", "-XX:+UseParallelGC", "-cp", `${jar}${delimiter}${SCRATCH}`];
  return spawn("java", [...flags, "JGroupsMember", String(index), String(members), String(bytes), variant]);
};
