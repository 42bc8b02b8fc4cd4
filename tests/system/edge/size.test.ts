import { test } from "node:test";
import { assert } from "@std/assert";
import { clientBytes, MOST_CLIENT_BYTES } from "../../support/client_size.ts";
import { ROOT } from "../../support/runtimes.ts";

test("a page's bundle of the client takes 15 kB gzipped at most", async () => {
  const bytes = await clientBytes("./src/bridge/edge_mod.ts", ROOT);
  assert(bytes <= MOST_CLIENT_BYTES, `It takes ${bytes} bytes`);
});
