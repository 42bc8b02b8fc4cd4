import { test } from "node:test";
import { assertEquals } from "@std/assert";
import { readFileSync } from "node:fs";
import { LISTING, surveyApi } from "../support/public_api.ts";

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
