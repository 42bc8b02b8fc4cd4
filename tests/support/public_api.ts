/** Describes everything that the package exports, as the type checker sees it. */
import { readFileSync } from "node:fs";
import { join } from "node:path";
import ts from "typescript";
import { programOf } from "./compiler.ts";
import { ROOT } from "./runtimes.ts";

export const LISTING: string = join(ROOT, "docs/api.txt");

const FORMAT = ts.TypeFormatFlags.NoTruncation | ts.TypeFormatFlags.UseAliasDefinedOutsideCurrentScope;
const printer = ts.createPrinter({ removeComments: true });

const isOurs = (node: ts.Node) => !node.getSourceFile().fileName.includes("/node_modules/");
const print = (node: ts.Node) => printer.printNode(ts.EmitHint.Unspecified, node, node.getSourceFile());
const oneLine = (text: string) => text.replace(/\s+/g, " ").replace(/^export /, "");

function isPublic(node: ts.Declaration): boolean {
  const name = ts.getNameOfDeclaration(node);
  return isOurs(node) && !(name && ts.isPrivateIdentifier(name)) &&
    !(ts.getCombinedModifierFlags(node) & ts.ModifierFlags.NonPublicAccessibilityModifier) &&
    !ts.getJSDocTags(node).some((tag) => tag.tagName.text === "internal");
}

/** The listing, and the names of the exports that have no doc comment. */
export function surveyApi(): { listing: string; undocumented: string[] } {
  const { exports } = JSON.parse(readFileSync(join(ROOT, "deno.json"), "utf8")) as { exports: Record<string, string> };
  const program = programOf(new Map(Object.values(exports).map((file) => [join(ROOT, file), undefined])));
  const checker = program.getTypeChecker();
  const lines = ["The public API, as `npm run api` lists it."];
  const undocumented: string[] = [];

  function value(symbol: ts.Symbol, prefix = ""): string[] {
    const [node] = symbol.declarations!;
    const type = checker.getTypeOfSymbol(symbol);
    const name = `${prefix}${checker.symbolToString(symbol)}${symbol.flags & ts.SymbolFlags.Optional ? "?" : ""}`;
    if (symbol.flags & (ts.SymbolFlags.Method | ts.SymbolFlags.Function)) {
      return type.getNonNullableType().getCallSignatures().map((s) =>
        name + checker.signatureToString(s, node, FORMAT)
      );
    }
    const written = (node as ts.PropertySignature).type;
    return [`${name}: ${written ? oneLine(print(written)) : checker.typeToString(type, node, FORMAT)}`];
  }

  const members = (type: ts.Type, prefix?: string) =>
    type.getProperties().filter((member) => member.declarations?.every(isPublic))
      .flatMap((member) => value(member, prefix)).sort();

  function describe(symbol: ts.Symbol, typeOnly: boolean): string[] {
    const [node] = symbol.declarations!;
    if (ts.isTypeAliasDeclaration(node)) return [oneLine(print(node))];
    if (!ts.isClassDeclaration(node) && !ts.isInterfaceDeclaration(node)) return value(symbol);
    const own = ts.isClassDeclaration(node) && !typeOnly ? checker.getTypeOfSymbol(symbol) : undefined;
    const constructors = own?.getConstructSignatures().filter(({ declaration }) =>
      !declaration || isPublic(declaration)
    );
    const parameters = node.typeParameters ? `<${node.typeParameters.map(print).join(", ")}>` : "";
    return [
      `${own ? "class" : "interface"} ${symbol.name}${parameters}`,
      ...[
        ...constructors?.map((signature) => `new ${checker.signatureToString(signature, node, FORMAT)}`) ?? [],
        ...own ? members(own, "static ") : [],
        ...members(checker.getDeclaredTypeOfSymbol(symbol)),
      ].map((line) => `  ${line}`),
    ];
  }

  for (const [subpath, file] of Object.entries(exports)) {
    lines.push("", `# @muster/cluster${subpath.slice(1)}`, "");
    const exported = checker.getExportsOfModule(checker.getSymbolAtLocation(program.getSourceFile(join(ROOT, file))!)!);
    for (const alias of exported.sort((a, b) => a.name < b.name ? -1 : 1)) {
      const symbol = alias.flags & ts.SymbolFlags.Alias ? checker.getAliasedSymbol(alias) : alias;
      if (symbol.getDocumentationComment(checker).length === 0) undocumented.push(`${subpath} ${alias.name}`);
      lines.push(...describe(symbol, ts.isTypeOnlyExportDeclaration(alias.declarations![0])));
    }
  }
  return { listing: `${lines.join("\n").replaceAll(ROOT, "")}\n`, undocumented };
}
