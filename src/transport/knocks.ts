/**
 * Tells a busy member from an empty port where both are silent, as over UDP.
 *
 * A member on UDP also holds its port number in TCP, and its kernel accepts a connection there even while the process
 * stands still. Nothing is sent on that connection but its end, so the member has nothing to log.
 */
import type { Connection } from "../base/adapter.ts";
import { readAddress } from "../base/address.ts";
import type { CarrierContext } from "./carrier.ts";
import { DIAL_TIMEOUT_MS, dialPeer } from "./dial.ts";

const MOST_KNOCKS = 64;
/** A process that has closed the connection runs. If it has not answered after this long, it is of another cluster. */
const ANSWER_MS = 1000;

export class Knocks {
  readonly #context: CarrierContext;
  /** What abandons each knock. */
  readonly #underWay = new Map<string, () => void>();

  /** Reports to the context's `sense`. */
  constructor(context: CarrierContext) {
    this.#context = context;
  }

  /** Finds out whether a process holds the port of `address`. */
  async knock(address: string): Promise<void> {
    const endpoint = readAddress(address);
    if (!endpoint || this.#underWay.has(address) || this.#underWay.size >= MOST_KNOCKS) return;
    const { adapter } = this.#context;
    const attempt = new AbortController();
    const cancelTimer = adapter.clock.after(DIAL_TIMEOUT_MS, () => attempt.abort());
    this.#underWay.set(address, () => {
      cancelTimer();
      attempt.abort();
    });
    const connection = await dialPeer(this.#context, address, endpoint, { signal: attempt.signal }).catch(() =>
      undefined
    );
    cancelTimer();
    if (connection && !attempt.signal.aborted) return this.#accepted(address, connection);
    this.#underWay.delete(address);
    connection?.start({ data() {}, close() {} });
    connection?.destroy();
  }

  /** Abandons every knock. */
  stop(): void {
    const abandons = [...this.#underWay.values()];
    this.#underWay.clear();
    for (const abandon of abandons) abandon();
  }

  #accepted(address: string, connection: Connection): void {
    const { adapter: { clock }, sense } = this.#context;
    const vacate = (): void => {
      this.#underWay.delete(address);
      sense(address, "absent");
    };
    this.#underWay.set(address, () => connection.destroy());
    connection.start({
      data() {},
      close: () => void (this.#underWay.has(address) && this.#underWay.set(address, clock.after(ANSWER_MS, vacate))),
    });
    connection.end();
    sense(address, "likely");
  }
}
