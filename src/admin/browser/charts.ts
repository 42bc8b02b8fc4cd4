/** Draws the samples of `/history`. */
import type { Sample } from "../sampler.ts";
import type { AdminStatus } from "../status.ts";
import { fill, html, svg } from "./elements.ts";
import { bytes, count } from "./words.ts";

const PLOT = { width: 600, height: 100 };
const SHORTEST_SPAN_MS = 60_000;
const LONGEST_SPAN_MS = 300_000;

interface Chart {
  readonly title: string;
  readonly format: (value: number) => string;
  /** The top of the scale is a round number in this base, and no lower than `least`. */
  readonly base: number;
  readonly least: number;
  readonly lines: readonly (readonly [label: string, key: keyof Sample])[];
}

export function showCharts(samples: readonly Sample[], status: AdminStatus): void {
  const { windowBytes } = status.settings.limits;
  const charts: Chart[] = [{
    title: "Messages a second",
    format: count,
    base: 10,
    least: 10,
    lines: [["sent", "sentMessages"], ["received", "receivedMessages"]],
  }, {
    title: "Bytes a second",
    format: bytes,
    base: 1024,
    least: 1024,
    lines: [["sent", "sentBytes"], ["received", "receivedBytes"]],
  }, {
    title: `Window use, of ${bytes(windowBytes)} each`,
    format: bytes,
    base: 1024,
    least: windowBytes / 128,
    lines: [["in use", "windowBytes"], ["unhandled", "unconsumedBytes"], ["waiting", "waitingBytes"]],
  }];
  fill("charts", charts.map((chart) => draw(chart, samples, status)));
}

function draw({ title, format, base, least, lines }: Chart, samples: readonly Sample[], status: AdminStatus): Node {
  const now = status.time;
  const spanMs = Math.min(LONGEST_SPAN_MS, Math.max(SHORTEST_SPAN_MS, now - (samples[0]?.time ?? now)));
  const shown = samples.filter(({ time }) => now - time <= spanMs);
  const top = roundUp(Math.max(least, ...lines.flatMap(([, key]) => shown.map((sample) => sample[key]))), base);
  const x = (time: number) => Math.round(10 * PLOT.width * (1 - (now - time) / spanMs)) / 10;
  const y = (value: number) => Math.round(10 * PLOT.height * (1 - value / top)) / 10;
  const latest = status.view && shown.at(-1);

  const curves = shown.length < 2 ? [] : lines.map(([, key], index) => {
    const points = shown.map((sample) => `${x(sample.time)},${y(sample[key])}`).join(" ");
    const area = `${points} ${x(shown.at(-1)!.time)},${y(0)} ${x(shown[0].time)},${y(0)}`;
    return svg("g", { class: `series${index}` }, svg("polygon", { points: area }), svg("polyline", { points }));
  });
  const rules = [0, top / 2, top].map((level) => {
    return svg("line", { x1: 0, x2: PLOT.width, y1: y(level), y2: y(level), class: "rule" });
  });
  const marks = status.changes.filter(({ time }) => x(time) >= 0).map(({ time }) => {
    return svg("line", { x1: x(time), x2: x(time), y1: y(0), y2: y(top), class: "mark" });
  });
  const legend = lines.map(([label, key], index) => {
    const value = html("b", "", latest ? format(latest[key]) : "–");
    return html("div", "", value, html("span", `key series${index}`, label));
  });
  const frame = { viewBox: `0 0 ${PLOT.width} ${PLOT.height}`, preserveAspectRatio: "none", role: "img" };
  return html("section", "card chart", [
    html("h2", "", title),
    html("div", "legend", legend),
    html("div", "axis", format(top)),
    svg("svg", { ...frame, "aria-label": `${title} over time` }, rules, marks, curves.reverse()),
    html("div", "axis", html("span", "", `${Math.round(spanMs / 6000) / 10} min ago`), html("span", "", "now")),
  ]);
}

function roundUp(value: number, base: number): number {
  const unit = base ** Math.floor(Math.log(value) / Math.log(base) + 1e-9);
  return unit * [1, 2, 5, 10, 20, 50, 100, 200, 500, 1024].find((step) => step * unit >= value)!;
}
