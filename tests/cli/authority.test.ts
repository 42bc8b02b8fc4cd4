/** The certificates of `muster certs`, as other implementations read them. local.test.ts forms a cluster with them. */
import { test } from "node:test";
import { assert, assertEquals, assertRejects, assertStringIncludes } from "@std/assert";
import { spawnSync } from "node:child_process";
import { X509Certificate } from "node:crypto";
import { join } from "node:path";
import { createAuthority, issue } from "../../cli/authority.ts";
import { integer } from "../../cli/der.ts";
import { skipWithout } from "../support/programs.ts";
import { inFolder, local } from "./shell.ts";

const skip = skipWithout("openssl");

function openssl(folder: string, line: string): { status: number | null; said: string } {
  const { status, stdout, stderr } = spawnSync("openssl", line.split(" "), { cwd: folder, encoding: "utf8" });
  return { status, said: stdout + stderr };
}

test(
  "openssl verifies a certificate strictly for both ends, and only under its own CA",
  { skip },
  () =>
    inFolder(async (folder) => {
      await local(["certs", folder, "a"]);
      await local(["certs", folder, "b".repeat(64)]);
      await local(["certs", join(folder, "other"), "a"]);
      for (const purpose of ["sslserver", "sslclient"]) {
        const flags = `-x509_strict -check_ss_sig -purpose ${purpose} -CAfile ca.pem`;
        const { status, said } = openssl(folder, `verify ${flags} a.pem ${"b".repeat(64)}.pem`);
        assertEquals(status, 0, said);
      }
      assert(openssl(folder, "verify -CAfile other/ca.pem a.pem").status !== 0);
      assertStringIncludes(openssl(folder, "x509 -in ca.pem -noout -text").said, "CA:TRUE, pathlen:0");
      assertStringIncludes(openssl(folder, "x509 -in a.pem -noout -text").said, "CA:FALSE");
    }),
);

test("a CA that openssl made can issue", { skip }, () =>
  inFolder(async (folder) => {
    const key = "-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout ca.key";
    assertEquals(openssl(folder, `req -x509 ${key} -out ca.pem -subj /O=Shop/CN=Root`).status, 0);
    assertEquals((await local(["certs", folder, "a"])).code, 0);
    const { status, said } = openssl(folder, "verify -CAfile ca.pem a.pem");
    assertEquals(status, 0, said);
  }));

test("the runtime reads a certificate's name, end and signature, also for an end after 2049", async () => {
  const authority = await createAuthority(36_500);
  const root = new X509Certificate(authority.cert);
  for (const days of [1, 20_000, 40_000]) {
    const { cert, expires } = await issue(authority, "web-1", days);
    const read = new X509Certificate(cert);
    assertEquals([read.subject, read.issuer, new Date(read.validTo)], ["CN=web-1", root.subject, expires]);
    assert(read.verify(root.publicKey) && expires <= authority.expires);
  }
});

test("files that are no CA are refused", async () => {
  const { cert, key } = await createAuthority(1);
  for (const files of [{ cert: key, key }, { cert, key: cert }, { cert: cert.replace(/\n.*\n/, "\n"), key }]) {
    await assertRejects(() => issue(files, "a", 1), Error, "not a certificate and a P-256 key");
  }
});

// One signature in 128 has a number that starts with a zero byte.
test("an integer takes the fewest bytes that keep it positive", () => {
  const encoded = (...bytes) => [...integer(Uint8Array.from(bytes))].slice(1);
  assertEquals([encoded(0, 0), encoded(0, 0, 127), encoded(128), encoded(0, 128)], [[1, 0], [1, 127], [2, 0, 128], [
    2,
    0,
    128,
  ]]);
});
