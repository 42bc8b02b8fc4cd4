import { test } from "node:test";
import { assertEquals } from "@std/assert";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { breakingChanges } from "../support/api_changes.ts";
import { LISTING, surveyApi } from "../support/public_api.ts";
import { releaseRoot } from "../support/release.ts";

const { listing, undocumented } = surveyApi();

test("the listing of the public API is current, or `npm run api` is due", () => {
  assertEquals(listing.split("\n"), readFileSync(LISTING, "utf8").split("\n"));
});

test("every export has a doc comment", () => {
  assertEquals(undocumented, []);
});

test("the public API has no any", () => {
  assertEquals(listing.split("\n").filter((line) => /\bany\b/.test(line)), []);
});

test("all that the release listed is still offered", () => {
  assertEquals(breakingChanges(readFileSync(join(releaseRoot(), "docs/api.txt"), "utf8"), listing), []);
});

test("the comparison with the release allows additions, and nothing else", () => {
  const released = [
    "Title",
    "# a",
    "interface SendOptions",
    "  to?: string",
    'type Mode = "fifo" | "total";',
    "send(type: string, done: () => void): void",
  ].join("\n");
  const changes = (from, to) => breakingChanges(released, released.replace(from, to)).length;
  assertEquals(changes("  to?", "  topic?: string\n  to?"), 0);
  assertEquals(changes('"fifo"', '"causal" | "fifo"'), 0);
  assertEquals(changes("void): ", "void, options?: Map<string, number>): "), 0);
  assertEquals(changes("# a", "# b"), 4);
  assertEquals(changes("  to?: string\n", ""), 1);
  assertEquals(changes("to?", "to"), 2);
  assertEquals(changes("  to?", "  topic: string\n  to?"), 1);
  assertEquals(changes('"fifo" | ', ""), 1);
  assertEquals(changes("void): ", "void, options: object): "), 1);
  assertEquals(changes("void): ", "void[]): "), 1);
  assertEquals(changes("): void", "): number"), 1);
});
