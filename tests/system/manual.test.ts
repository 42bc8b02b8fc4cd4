import { test, type TestContext } from "node:test";
import { assert, assertEquals } from "@std/assert";
import { existsSync, mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { isolated, skipWithoutIsolation } from "../support/isolation.ts";
import { ROOT, runFile, RUNTIMES } from "../support/runtimes.ts";
import { CHANGED_FILES, CLUSTER_MODULE, CODE_BLOCKS, PAGES } from "./manual.ts";

/** A block that leans on declarations, is a module to import, or reads files or variables, is only compiled. */
const FRAGMENT = /^(declare|export) |"node:(fs|process)|loadConfig/m;

const skip = skipWithoutIsolation();

/** A folder inside the checkout, where the package's name resolves to its source. */
function scratchFolder(t: TestContext): string {
  mkdirSync(join(ROOT, "tmp"), { recursive: true });
  const folder = mkdtempSync(join(ROOT, "tmp/manual-"));
  t.after(() => rmSync(folder, { recursive: true }));
  return folder;
}

test("the manual's whole programs run to their end", { skip }, async (t) => {
  // The README's first example runs until it is killed, which package.test.ts does.
  const programs = CODE_BLOCKS.filter(({ name, code }) => name !== "README.md.1.ts" && !FRAGMENT.test(code));
  assert(programs.length >= 10);
  const folder = scratchFolder(t);
  for (const [index, { name, code }] of programs.entries()) {
    const file = join(folder, `${index}.ts`);
    const runtime = RUNTIMES[index % RUNTIMES.length];
    writeFileSync(file, code);
    const flags = { deno: ["--import-map=tests/support/import_map.json"] };
    const outcome = await runFile(runtime, file, [], { prefix: isolated(), flags });
    assertEquals(outcome.code, 0, `${name} under ${runtime}: ${outcome.stderr}`);
  }
});

test("the files that the manual changes load, connect on one channel and let the process end", { skip }, async (t) => {
  assert(CHANGED_FILES.length >= 2);
  const folder = scratchFolder(t);
  writeFileSync(join(folder, "cluster.js"), CLUSTER_MODULE);
  CHANGED_FILES.forEach(({ code }, index) => writeFileSync(join(folder, `${index}.ts`), code));
  writeFileSync(
    join(folder, "main.ts"),
    `${CHANGED_FILES.map((_, index) => `import "./${index}.ts";`).join("\n")}
    import { channel } from "./cluster.js";
    await channel.connect("shop");
    await channel.close();`,
  );
  const { code, stderr } = await runFile("bun", join(folder, "main.ts"), [], { prefix: isolated() });
  assertEquals({ code, stderr }, { code: 0, stderr: "" });
});

test("the manual's links lead to files and headings that exist", () => {
  const anchors = (text: string) =>
    [...text.matchAll(/^#+ (.*)/gm)].map(([, title]) =>
      title.toLowerCase().replace(/[^\w -]/g, "").replaceAll(" ", "-")
    );
  const broken = [...PAGES].flatMap(([page, text]) =>
    [...text.replace(/^```.*?^```/gms, "").matchAll(/\]\((?!https?:)([^)#]*)(?:#([^)]*))?\)/g)]
      .filter(([, file, anchor]) => {
        const target = file ? join(dirname(page), file) : page;
        return anchor ? !anchors(PAGES.get(target) ?? "").includes(anchor) : !existsSync(join(ROOT, target));
      }).map(([link]) => `${page} ${link}`)
  );
  assertEquals(broken, []);
});

test("the table of errors has every code", () => {
  const union = /type ErrorCode =(.*?);/s.exec(readFileSync(join(ROOT, "src/base/errors.ts"), "utf8"))![1];
  const listed = [...PAGES.get("docs/errors.md")!.matchAll(/^\| `([a-z-]+)`/gm)].map(([, code]) => code);
  assertEquals(listed, [...union.matchAll(/"(.*?)"/g)].map(([, code]) => code).sort());
});
