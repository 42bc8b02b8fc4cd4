/** Browser code: draws this site's members in a ring, and the other sites in a column for each hop. */
export const DIAGRAM_SCRIPT: string = String.raw`
const HOME = { width: 270, height: 210, radius: 58 };
const SITE = { width: 128, height: 50, gapX: 44, gapY: 14 };
const MOST_LABELLED = 12;

function drawHome({ view, self, settings, cluster }, width, height) {
  const members = view?.members ?? [];
  const few = members.length <= MOST_LABELLED;
  const radius = members.length === 1 ? 0 : few ? HOME.radius : HOME.radius + 22;
  // The gateway sits on the side of the other sites.
  const gateway = members.findIndex(({ roles }) => roles.includes("gateway"));
  const nodes = members.map((member, index) => {
    const angle = 2 * Math.PI * (gateway < 0 ? index / members.length - 0.25 : (index - gateway) / members.length);
    const [dx, dy] = [Math.cos(angle), Math.sin(angle)];
    return { member, dx, dy, x: width / 2 + radius * dx, y: height / 2 + radius * dy };
  });
  const mesh = few && nodes.flatMap((a, index) =>
    nodes.slice(index + 1).map((b) => svg("line", { x1: a.x, y1: a.y, x2: b.x, y2: b.y, class: "mesh" })));
  return [
    svg("rect", { x: 1, y: 1, width: width - 2, height: height - 2, rx: 10, class: "home" }),
    svg("text", { x: 14, y: 24, class: "title" }, shorten(settings.site ?? cluster ?? "", 24)),
    mesh,
    gateway >= 0 && svg("line", { x1: nodes[gateway].x, x2: width, y1: height / 2, y2: height / 2, class: "uplink" }),
    nodes.map(({ member, x, y, dx, dy }, index) => {
      const kind = member.suspected ? "suspected" : member.roles.includes("gateway") ? "gateway" : member.roles[0];
      const anchor = Math.abs(dx) < 0.3 ? "middle" : dx > 0 ? "start" : "end";
      const label = { x: x + 16 * dx, y: y + (index === gateway ? -8 : 20 * dy + 4), "text-anchor": anchor };
      return svg("g", { class: "node " + (kind ?? "").replace(" ", "-") },
        svg("title", {}, [member.name, ...member.roles].join(", ")),
        svg("circle", { cx: x, cy: y, r: few ? 9 : Math.max(2, Math.min(7, 200 / members.length)) }),
        few && svg("text", { ...label, class: member.id === self.id ? "title" : "" }, shorten(member.name, 9)));
    }),
  ];
}

// A hub has no members, and is known only as a link.
function sitesAndHubs({ sites = {}, links = {} } = {}) {
  const vias = new Set(Object.values(sites).flatMap(({ via }) => via && !Object.hasOwn(sites, via) ? [via] : []));
  const hubs = [...vias].map((name) => [name, { hub: true, up: !links[name]?.problem }]);
  return { ...Object.fromEntries(hubs), ...sites };
}

// Each site gets a column by its hops, and the rows of the sites that lie behind it.
function placeSites(sites) {
  const entries = Object.entries(sites);
  const placed = [];
  let rows = 0;
  const place = ([name, site], column, parent) => {
    const spot = { name, site, column, parent };
    const firstRow = rows;
    placed.push(spot);
    for (const entry of entries) if (entry[1].via === name) place(entry, column + 1, spot);
    if (rows === firstRow) rows++;
    spot.row = (firstRow + rows - 1) / 2;
  };
  for (const entry of entries) if (!Object.hasOwn(sites, entry[1].via ?? "")) place(entry, 0);
  return { placed, rows, columns: Math.max(0, ...placed.map(({ column }) => column + 1)) };
}

function showDiagram(status) {
  const { relay } = status.stats;
  const { placed, rows, columns } = placeSites(sitesAndHubs(relay));
  const homeWidth = Math.max(HOME.width, 2 * HOME.width - columns * (SITE.width + SITE.gapX));
  const width = homeWidth + columns * (SITE.width + SITE.gapX) + 1;
  const height = Math.max(HOME.height, rows * (SITE.height + SITE.gapY));
  const left = ({ column }) => homeWidth + SITE.gapX + column * (SITE.width + SITE.gapX);
  const middle = ({ row }) => height * (row + 0.5) / rows;
  const sites = placed.map((spot) => {
    const { name, site, parent } = spot;
    const [x, y] = [left(spot), middle(spot)];
    const [fromX, fromY] = [x - SITE.gapX, parent ? middle(parent) : height / 2];
    const bend = x - SITE.gapX / 2;
    const due = site.backlogBytes > 0 ? ", " + bytes(site.backlogBytes) + " due" : "";
    const state = !site.up ? "down" + due : site.hub ? "hub" : "up";
    return svg("g", { class: "site " + (site.up ? "up" : "down") },
      svg("title", {}, [name, relay.links[name]?.mode, relay.links[name]?.problem].filter(Boolean).join(", ")),
      svg("path", { d: ["M", fromX, fromY, "C", bend, fromY, bend, y, x, y].join(" ") }),
      svg("rect", { x, y: y - SITE.height / 2, width: SITE.width, height: SITE.height, rx: 8 }),
      svg("text", { x: x + 10, y: y - 4, class: "title" }, shorten(name, 13)),
      svg("text", { x: x + 10, y: y + 14, class: "state" }, state));
  });
  fill("diagram", svg("svg", { viewBox: "0 0 " + width + " " + height, role: "img", "aria-label": "Sites and links" },
    drawHome(status, homeWidth, height), sites));
}
`;
