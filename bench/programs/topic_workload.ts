/** Topics with one subscriber each. Every member has ten, and sends to those of all the others in turn. */
import { setup } from "./child.ts";
import { stampAs } from "./workload.ts";

const TOPICS_EACH = 10;
const { members, index } = setup;
const others = members - 1;

/** The topics of one member. */
export function topicsOf(member: number): string[] {
  return Array.from({ length: TOPICS_EACH }, (_, n) => `room/${member * TOPICS_EACH + n}`);
}

const owners = Array.from({ length: others * TOPICS_EACH }, (_, i) => (index + 1 + i % others) % members);
const topics = owners.map((owner, i) => topicsOf(owner)[Math.floor(i / others)]);
let sent = 0;

/** Makes `bytes` the next message, and gives its topic. The sixth byte says whom it is for. */
export function address(bytes: Uint8Array): string {
  const turn = sent % topics.length;
  stampAs(bytes, Math.floor(sent++ / others))[5] = owners[turn];
  return topics[turn];
}
