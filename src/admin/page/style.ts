/** The page's style sheet, which follows the browser's light or dark setting. */
export const STYLE = `
:root {
  color-scheme: light dark;
  --page: #f4f5f7; --card: #fff; --line: #dfe3e8; --text: #1b222c; --dim: #5c6775;
  --blue: #2563d6; --teal: #0b7f78; --violet: #7a45cc; --green: #17793d; --amber: #9c5a00; --red: #c42b2b;
}
@media (prefers-color-scheme: dark) {
  :root {
    --page: #0f1319; --card: #181e27; --line: #2b3441; --text: #e4e9f0; --dim: #94a0b1;
    --blue: #6ea8ff; --teal: #3fcfc0; --violet: #b794f6; --green: #56cf85; --amber: #f0b24a; --red: #ff7f7a;
  }
}
* { box-sizing: border-box; }
[hidden] { display: none !important; }
body {
  max-width: 1320px; margin: 0 auto; padding: 20px 24px; background: var(--page); color: var(--text);
  font: 14px/1.45 Inter, system-ui, sans-serif; font-variant-numeric: tabular-nums; overflow-wrap: anywhere;
}
h1, h2, p, dl, dd, pre { margin: 0; }
h1 { font-size: 22px; }
h2, summary { font-size: 14px; font-weight: 600; }
h2 { margin-bottom: 8px; }
h2 .dim { margin-left: 6px; font-weight: 400; }
b { font-weight: 600; unicode-bidi: isolate; }
main, #charts, .columns, #problems { display: grid; gap: 14px; grid-template-columns: minmax(0, 1fr); }
header { display: flex; flex-wrap: wrap; align-items: center; gap: 6px 14px; }
.card { min-width: 0; padding: 14px 16px; border: 1px solid var(--line); border-radius: 10px; background: var(--card); }
.dim { color: var(--dim); }
.code, pre { font: 12.5px/1.6 ui-monospace, monospace; }
pre { margin-top: 8px; white-space: pre-wrap; }
summary, button { cursor: pointer; }
@media (min-width: 900px) {
  #charts { grid-template-columns: repeat(3, minmax(0, 1fr)); }
  .columns { grid-template-columns: repeat(2, minmax(0, 1fr)); }
}

.tag, .node { --tone: var(--dim); }
.well, .joined, .up { --tone: var(--green); }
.warning, .suspected, .separated, .series2 { --tone: var(--amber); }
.error, .failed, .no-quorum, .down { --tone: var(--red); }
.coordinator, .merged, .series0 { --tone: var(--blue); }
.gateway, .gateway-candidate { --tone: var(--violet); }
.series1 { --tone: var(--teal); }
.pill, .tag, .problem { background: color-mix(in srgb, var(--tone) 12%, var(--card)); }
.pill, .tag { display: inline-block; color: var(--tone); font-weight: 600; white-space: nowrap; }
.pill { padding: 3px 12px; border: 1px solid var(--tone); border-radius: 20px; }
.tag { margin: 1px 6px 1px 0; padding: 1px 7px; border-radius: 5px; font-size: 12px; }
.problem { padding: 9px 14px; border-left: 4px solid var(--tone); border-radius: 6px; }
#problems { gap: 6px; }
#problems:empty { display: none; }
#stale { margin-bottom: 14px; }
#stale:not([hidden]) + main { opacity: .45; }

.scroll { max-height: 300px; overflow: auto; }
table { width: 100%; border-collapse: collapse; }
th { color: var(--dim); font-size: 12px; font-weight: 500; text-align: left; }
th, td { padding: 6px 14px 6px 0; vertical-align: baseline; }
td:last-child { padding-right: 0; }
tr + tr td, thead + tbody td { border-top: 1px solid var(--line); }
th, td.code, td.brief { white-space: nowrap; }
td.brief:last-child { text-align: right; }
td.name, td.wide, #members td:last-child { min-width: 110px; }
td.wide { width: 100%; }
#counters { display: grid; grid-template-columns: repeat(auto-fill, minmax(190px, 1fr)); column-gap: 24px; }
#counters div { display: flex; justify-content: space-between; gap: 8px; padding: 6px 0; }
#counters dd { font-weight: 600; white-space: nowrap; }

.legend { display: flex; gap: 24px; margin-bottom: 6px; }
.legend b { display: block; font-size: 20px; white-space: nowrap; }
.key { color: var(--dim); font-size: 12px; white-space: nowrap; }
.key::before {
  content: ""; display: inline-block; width: 10px; height: 3px; margin: 0 6px 3px 0; background: var(--tone);
}
.axis { display: flex; justify-content: space-between; color: var(--dim); font-size: 11px; }
.chart svg { display: block; width: 100%; height: 84px; margin: 2px 0 4px; overflow: visible; }
.chart svg * { vector-effect: non-scaling-stroke; }
polyline { fill: none; stroke: var(--tone); stroke-width: 1.75; stroke-linejoin: round; }
polygon { fill: var(--tone); opacity: .1; }
.rule { stroke: var(--line); }
.mark { stroke: var(--dim); stroke-dasharray: 2 3; opacity: .6; }

#diagram svg { display: block; width: 100%; }
text { fill: var(--text); font-size: 12px; }
text.title { font-weight: 600; }
text.state { fill: var(--tone); font-size: 11px; }
.home { fill: var(--page); stroke: var(--line); }
.mesh { stroke: var(--dim); opacity: .3; }
.uplink { stroke: var(--violet); stroke-width: 2; }
.node circle { fill: var(--tone); stroke: var(--tone); stroke-width: 2; }
.node.observer circle, .node.gateway-candidate circle { fill: var(--page); }
.site rect { fill: color-mix(in srgb, var(--tone) 9%, var(--card)); stroke: var(--tone); }
.site path { fill: none; stroke: var(--tone); stroke-width: 2; }
.site.down path { stroke-dasharray: 4 4; }

#login { display: grid; gap: 8px; max-width: 360px; margin: 18vh auto; padding: 24px; }
#refusal { color: var(--red); }
input, button { padding: 8px 12px; border: 1px solid var(--line); border-radius: 6px; font: inherit; }
input { border-color: var(--dim); background: var(--page); color: inherit; }
button { background: var(--blue); color: var(--card); font-weight: 600; }
button.quiet { margin-left: auto; padding: 3px 10px; background: none; color: var(--dim); font-weight: 400; }
`;
