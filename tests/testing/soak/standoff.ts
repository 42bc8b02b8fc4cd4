import { framesOf } from "./frames.ts";
import { TIMEOUTS } from "./plan.ts";
import type { Node, World } from "./world.ts";

const STILL_MS = 3 * TIMEOUTS.suspect;
const LIMIT_MS = 20 * TIMEOUTS.suspect;

/** Breaks random links for good. The members must come to rest in groups that work, and not keep trying for more. */
export async function standOff(world: World): Promise<void> {
  const { sim, random, slots } = world;
  const blocked: [Node, Node][] = [];
  for (let links = random.integer(1, slots.length); links > 0; links--) {
    const [from, to] = random.shuffle(slots);
    world.note(`STANDOFF ${from.host.name} cannot reach ${to.host.name}`);
    sim.block(from.host, to.host);
    blocked.push([from, to]);
  }
  // In a large view nobody notices a broken link that is neither watched nor used.
  if (slots.length > 9) {
    await sim.advance(TIMEOUTS.suspect);
    for (const { channel, recorder } of world.live) if (channel.status === "connected") recorder.send({});
  }
  let lastRoundAt = sim.now;
  const stopListening = sim.filter((packet) => {
    if (framesOf(packet).some(({ type }) => type === "propose" || type === "report")) lastRoundAt = sim.now;
  });
  const giveUpAt = sim.now + LIMIT_MS;
  const isStill = () => sim.now - lastRoundAt > STILL_MS && world.isIdle();
  while (!isStill() && sim.now < giveUpAt) await sim.advance(TIMEOUTS.heartbeat);
  stopListening();

  if (!isStill()) return void world.violations.push("G8: the members did not come to rest while links stayed broken");
  const { live } = world;
  for (const { channel: { view }, host } of live) {
    const sharers = live.filter(({ channel }) => channel.view.id === view.id).map(({ slot }) => slot);
    if (sharers.length !== view.members.length) {
      world.violations.push(`G8: ${host.name} rests in view ${view.id}, which some of its members have left`);
    } else if (blocked.some((link) => link.every(({ slot }) => sharers.includes(slot)))) {
      world.violations.push(`G8: ${host.name} rests in view ${view.id}, across a broken link`);
    }
  }
}
