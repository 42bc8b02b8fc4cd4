/** Draws this site's members in a ring, and the other sites in a column for each hop. */
import type { RelayStats } from "../../api/sites.ts";
import type { AdminStatus, MemberStatus } from "../status.ts";
import { type Content, fill, svg } from "./elements.ts";
import { bytes, shorten, shortenAmong } from "./words.ts";

const HOME = { width: 320, height: 210, radius: 58, largeRadius: 84 };
const SITE = { width: 128, height: 50, gapX: 44, gapY: 14 };
const MOST_LABELLED = 12;
/** A larger ring names only the members in trouble, in its middle. */
const MOST_IN_MIDDLE = 3;
const LABEL_LETTERS = 11;

/** Another site, or a hub. */
interface RemoteSite {
  readonly name: string;
  readonly via?: string;
  readonly state: "up" | "down" | "slow" | "unknown";
  readonly caption: string;
}

interface Placed {
  readonly remote: RemoteSite;
  readonly column: number;
  readonly parent: Placed | undefined;
  row: number;
}

export function showDiagram(status: AdminStatus): void {
  const { relay } = status.stats;
  const { placed, rows, columns } = place(relay ? remotesOf(relay, status) : []);
  const homeWidth = Math.max(HOME.width, 540 - columns * (SITE.width + SITE.gapX));
  const width = homeWidth + columns * (SITE.width + SITE.gapX) + 1;
  const height = Math.max(HOME.height, rows * (SITE.height + SITE.gapY));
  const middle = ({ row }: Placed) => height * (row + 0.5) / rows;
  const sites = placed.map((spot) => {
    const { remote: { name, state, caption }, column, parent } = spot;
    const [x, y] = [homeWidth + SITE.gapX + column * (SITE.width + SITE.gapX), middle(spot)];
    const bend = x - SITE.gapX / 2;
    const fromY = parent ? middle(parent) : height / 2;
    const link = relay!.links[name];
    const names = placed.map(({ remote }) => remote.name);
    return svg("g", { class: `site ${state}` }, [
      svg("title", {}, [name, link?.mode, link?.problem].filter(Boolean).join(", ")),
      svg("path", { d: `M ${x - SITE.gapX} ${fromY} C ${bend} ${fromY} ${bend} ${y} ${x} ${y}` }),
      svg("rect", { x, y: y - SITE.height / 2, width: SITE.width, height: SITE.height, rx: 8 }),
      svg("text", { x: x + 10, y: y - 4, class: "title" }, shortenAmong(name, names, 13)),
      svg("text", { x: x + 10, y: y + 14, class: "state" }, caption),
    ]);
  });
  const frame = { viewBox: `0 0 ${width} ${height}`, role: "img", "aria-label": "Sites and links" };
  fill("diagram", svg("svg", frame, drawHome(status, homeWidth, height), sites));
}

function remotesOf({ master, sites, links }: RelayStats, { problems }: AdminStatus): RemoteSite[] {
  const slow = problems.filter(({ kind }) => kind === "slow-site" || kind === "back-pressure");
  const stateOf = (up: boolean) => master === undefined ? "unknown" : up ? "up" : "down";
  const remotes = Object.entries(sites).map(([name, { up, via, backlogBytes }]): RemoteSite => {
    const state = up && slow.some(({ sites }) => sites.includes(name)) ? "slow" : stateOf(up);
    const due = state !== "up" && backlogBytes > 0 ? `, ${bytes(backlogBytes)} due` : "";
    return { name, via, state, caption: state === "unknown" ? state : state + due };
  });
  // A hub has no members, and is known only as a link.
  const vias = new Set(remotes.flatMap(({ via }) => via && !Object.hasOwn(sites, via) ? [via] : []));
  const hubs = [...vias].map((name): RemoteSite => {
    const state = stateOf(!links[name]?.problem);
    return { name, state, caption: state === "up" ? "hub" : state };
  });
  return [...hubs, ...remotes];
}

/** Each site gets a column by its hops, and the rows of the sites that lie behind it. */
function place(remotes: readonly RemoteSite[]): { placed: Placed[]; rows: number; columns: number } {
  const placed: Placed[] = [];
  let rows = 0;
  const add = (remote: RemoteSite, column: number, parent?: Placed): void => {
    const spot = { remote, column, parent, row: 0 };
    const firstRow = rows;
    placed.push(spot);
    for (const next of remotes) if (next.via === remote.name) add(next, column + 1, spot);
    if (rows === firstRow) rows++;
    spot.row = (firstRow + rows - 1) / 2;
  };
  for (const remote of remotes) if (!remote.via) add(remote, 0);
  return { placed, rows, columns: Math.max(0, ...placed.map(({ column }) => column + 1)) };
}

function drawHome({ view, self, settings, cluster, stats }: AdminStatus, width: number, height: number): Content {
  const members = view?.members ?? [];
  const names = members.map(({ name }) => name);
  const few = members.length <= MOST_LABELLED;
  const radius = members.length === 1 ? 0 : few ? HOME.radius : HOME.largeRadius;
  // The gateway sits on the side of the other sites.
  const gateway = members.findIndex(({ roles }) => roles.includes("gateway"));
  const nodes = members.map((member, index) => {
    const angle = 2 * Math.PI * (gateway < 0 ? index / members.length - 0.25 : (index - gateway) / members.length);
    const [dx, dy] = [Math.cos(angle), Math.sin(angle)];
    return { member, dx, dy, x: width / 2 + radius * dx, y: height / 2 + radius * dy };
  });
  const mesh = few && nodes.map((a, index) => {
    return nodes.slice(index + 1).map((b) => svg("line", { x1: a.x, y1: a.y, x2: b.x, y2: b.y, class: "mesh" }));
  });
  const circles = nodes.map(({ member, x, y, dx, dy }, index) => {
    const anchor = Math.abs(dx) < 0.3 ? "middle" : dx > 0 ? "start" : "end";
    const label = { x: x + 16 * dx, y: y + (index === gateway ? -8 : 20 * dy + 4), "text-anchor": anchor };
    const weight = member.id === self?.id ? "title" : "";
    return svg("g", { class: `node ${toneOf(member)}` }, [
      svg("title", {}, [member.name, ...member.roles].join(", ")),
      svg("circle", { cx: x, cy: y, r: few ? 9 : Math.max(2, Math.min(7, 200 / members.length)) }),
      few && svg("text", { ...label, class: weight }, shortenAmong(member.name, names, LABEL_LETTERS)),
    ]);
  });
  const troubled = few ? [] : members.filter(({ slow, suspected }) => slow || suspected).slice(0, MOST_IN_MIDDLE);
  const captions = troubled.map((member, index) => {
    const place = { x: width / 2, y: height / 2 + 4 + 16 * (index - (troubled.length - 1) / 2) };
    const text = `${shortenAmong(member.name, names, LABEL_LETTERS)} is ${member.suspected ? "silent" : "slow"}`;
    return svg("text", { ...place, "text-anchor": "middle", class: `state ${toneOf(member)}` }, text);
  });
  return [
    svg("rect", { x: 1, y: 1, width: width - 2, height: height - 2, rx: 10, class: "home" }),
    svg("text", { x: 14, y: 24, class: "title" }, shorten(settings.site ?? cluster ?? "", 24)),
    view && stats.relay && gateway < 0 && svg("text", { x: 14, y: 40, class: "state down" }, "no gateway"),
    mesh,
    gateway >= 0 && svg("line", { x1: nodes[gateway].x, x2: width, y1: height / 2, y2: height / 2, class: "uplink" }),
    circles,
    captions,
  ];
}

function toneOf({ suspected, slow, roles }: MemberStatus): string {
  if (suspected || slow) return suspected ? "suspected" : "slow";
  return roles.includes("gateway") ? "gateway" : roles[0]?.replace(" ", "-") ?? "";
}
