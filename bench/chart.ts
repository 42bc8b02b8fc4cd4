/** `npm run chart` draws docs/performance.svg from docs/performance.json, which `npm run bench -- --json` writes. */
import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { ROOT, RUNTIMES } from "../tests/support/runtimes.ts";
import { brief, type Figure } from "./results.ts";

const PANELS = { "100B": "100-byte payloads", "1KB": "1,000-byte payloads" };
const BARS = { floor: "bare sockets", muster: "Muster", jgroups: "JGroups", nats: "NATS", redis: "Redis" };
const [LABELS_PX, COLUMN_PX, BAR_PX, ROW_PX, HEAD_PX] = [100, 230, 170, 20, 50];
const PANEL_PX = HEAD_PX + ROW_PX * Object.keys(BARS).length + 10;

const { figures } = JSON.parse(readFileSync(join(ROOT, "docs/performance.json"), "utf8")) as { figures: Figure[] };
const text = (x: number, y: number, content: string, style = "") =>
  `<text x="${x}" y="${y}" ${style}>${content}</text>`;

function panel([name, title]: [string, string], index: number): string[] {
  const top = index * PANEL_PX;
  const rates = figures.filter((it) => it.case === name && it.unit === "deliveries/s" && it.contestant in BARS);
  const scale = BAR_PX / Math.max(...rates.map(({ median }) => median));
  const left = (runtime: string) => LABELS_PX + COLUMN_PX * RUNTIMES.findIndex((it) => it === runtime);
  const row = (contestant: string) => top + HEAD_PX + ROW_PX * Object.keys(BARS).indexOf(contestant);
  return [
    text(10, top + 22, `${title}: deliveries a second at each of three members`, `font-weight="bold"`),
    ...RUNTIMES.map((runtime) => text(left(runtime), top + 43, runtime)),
    ...Object.entries(BARS).map(([contestant, label]) => text(10, row(contestant) + 12, label)),
    ...rates.flatMap(({ runtime, contestant, median }) => {
      const [x, y, width] = [left(runtime), row(contestant), Math.max(Math.round(median * scale), 1)];
      const fill = contestant === "muster" ? "#1f6feb" : "#afb8c1";
      return [
        `<rect x="${x}" y="${y}" width="${width}" height="15" fill="${fill}"/>`,
        text(x + width + 5, y + 12, brief(median)),
      ];
    }),
  ];
}

const size = `width="${LABELS_PX + COLUMN_PX * RUNTIMES.length}" height="${PANEL_PX * Object.keys(PANELS).length}"`;
const lines = [
  `<svg xmlns="http://www.w3.org/2000/svg" ${size} font-family="sans-serif" font-size="12">`,
  `<rect ${size} fill="white"/>`,
  ...Object.entries(PANELS).flatMap(panel),
  "</svg>",
];
writeFileSync(join(ROOT, "docs/performance.svg"), `${lines.join("\n")}\n`);
