import { test } from "node:test";
import { assertEquals, assertThrows } from "@std/assert";
import { formatAddress, isAddress, isLoopback, parseAddress } from "../../src/base/address.ts";

test("names and IP literals are read and written back", () => {
  for (
    const [text, host] of [["10.0.0.1", "10.0.0.1"], ["web_1.local", "web_1.local"], ["[fe80::1%eth0]", "fe80::1%eth0"]]
  ) {
    assertEquals(parseAddress(`${text}:7800`), { host, port: 7800 });
    assertEquals(formatAddress({ host, port: 7800 }), `${text}:7800`);
  }
});

test("what no member can have is not an address", () => {
  const texts = [
    "",
    "host",
    ":1",
    "a:0",
    "a:65536",
    "a:1-2",
    "::1:80",
    "[a]:1",
    "[10.0.0.1]:1",
    "a b:1",
    "a:1\n",
    "é:1",
  ];
  const numbers = ["0.0.0.0:1", "[::]:1", "256.0.0.1:1", "127.1:1", "0x7f.1:1", "010.0.0.1:1", "2130706433:1"];
  assertEquals([...texts, ...numbers, "http://a:1", `${"a".repeat(64)}:1`, 7800, null].filter(isAddress), []);
  assertThrows(() => parseAddress("::1:80"), TypeError, "[::1]:7800");
});

test("only what cannot leave the machine is loopback", () => {
  const local = ["127.0.0.1", "127.9.9.9", "::1", "0:0:0:0:0:0:0:1", "::ffff:127.0.0.1", "localhost"];
  assertEquals(
    [...local, "0.0.0.0", "::", "10.0.0.1", "127.0.0.1.example.com", "localhost.evil"].filter(isLoopback),
    local,
  );
});
