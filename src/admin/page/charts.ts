/** Browser code: draws the samples of `/history`. */
export const CHARTS_SCRIPT: string = String.raw`
const PLOT = { width: 600, height: 100 };

function roundUp(value, base) {
  const unit = base ** Math.floor(Math.log(value) / Math.log(base) + 1e-9);
  return unit * [1, 2, 5, 10, 20, 50, 100, 200, 500, 1024].find((step) => step * unit >= value);
}

function chart({ title, format, base, least, lines }, samples, status) {
  const spanMs = Math.min(300000, Math.max(60000, status.time - (samples[0]?.time ?? status.time)));
  const shown = samples.filter(({ time }) => status.time - time <= spanMs);
  const top = roundUp(Math.max(least, ...lines.flatMap(([, key]) => shown.map((sample) => sample[key]))), base);
  const x = (time) => (PLOT.width * (1 - (status.time - time) / spanMs)).toFixed(1);
  const y = (value) => (PLOT.height * (1 - value / top)).toFixed(1);
  const latest = status.view && shown.at(-1);

  const curves = shown.length < 2 ? [] : lines.map(([, key], index) => {
    const points = shown.map((sample) => x(sample.time) + "," + y(sample[key])).join(" ");
    const floor = " " + x(shown.at(-1).time) + "," + y(0) + " " + x(shown[0].time) + "," + y(0);
    return svg("g", { class: "series" + index }, svg("polygon", { points: points + floor }), svg("polyline", { points }));
  });
  const rule = (x1, x2, y1, y2, kind) => svg("line", { x1, x2, y1, y2, class: kind });
  const frame = { viewBox: "0 0 " + PLOT.width + " " + PLOT.height, preserveAspectRatio: "none", role: "img" };
  return html("section", "card chart",
    html("h2", "", title),
    html("div", "legend", lines.map(([label, key], index) =>
      html("div", "", html("b", "", latest ? format(latest[key]) : "–"), html("span", "key series" + index, label)))),
    html("div", "axis", format(top)),
    svg("svg", { ...frame, "aria-label": title + " over time" },
      [0, top / 2, top].map((level) => rule(0, PLOT.width, y(level), y(level), "rule")),
      status.changes.filter(({ time }) => x(time) >= 0).map(({ time }) => rule(x(time), x(time), y(0), y(top), "mark")),
      curves.reverse()),
    html("div", "axis", html("span", "", Math.round(spanMs / 6000) / 10 + " min ago"), html("span", "", "now")));
}

function showCharts(samples, status) {
  const { windowBytes } = status.settings.limits;
  fill("charts", [
    { title: "Messages a second", format: count, base: 10, least: 10,
      lines: [["sent", "sentMessages"], ["received", "receivedMessages"]] },
    { title: "Bytes a second", format: bytes, base: 1024, least: 1024,
      lines: [["sent", "sentBytes"], ["received", "receivedBytes"]] },
    { title: "Window use, of " + bytes(windowBytes) + " each", format: bytes, base: 1024, least: windowBytes / 128,
      lines: [["in use", "windowBytes"], ["unhandled", "unconsumedBytes"], ["waiting", "waitingBytes"]] },
  ].map((spec) => chart(spec, samples, status)));
}
`;
