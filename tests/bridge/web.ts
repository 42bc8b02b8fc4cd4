/** HTTP between simulated hosts. `https://NAME.test` is one server, or a load balancer over the servers of a site. */
import type { Host, Simulator } from "../../src/testing/mod.ts";
import { onAbort } from "../../src/base/waiting.ts";

export interface Server {
  readonly name: string;
  readonly site: string;
  readonly host: Host;
  serve(request: Request): Promise<Response>;
}

/** A request as it leaves. */
export interface Visit {
  readonly from: string;
  readonly to: string;
  readonly url: string;
  readonly init: RequestInit;
  readonly at: number;
}

export class Web {
  readonly servers = new Map<string, Server>();
  /** One way, in milliseconds. */
  delay = 5;
  jitter = 0;
  /** The chances of each fault. Half of the losses are silent, and the others reset the connection. */
  faults = { lostRequest: 0, lostResponse: 0, repeat: 0 };
  /** May answer in place of the server, as a proxy would. */
  proxy: ((visit: Visit) => Response | undefined) | undefined;
  readonly counts = { requests: 0, lostRequests: 0, lostResponses: 0, repeats: 0 };
  readonly #sim: Simulator;
  readonly #cuts = new Set<string>();
  /** The requests that a server has taken and not answered. Calling one resets it. */
  readonly #open = new Map<() => void, Server>();

  constructor(sim: Simulator) {
    this.#sim = sim;
  }

  /** Silently loses all that goes from one site to another, and with `both` the other way too. */
  cut(from: string, to: string, both = true): void {
    this.#cuts.add(`${from}>${to}`);
    if (both) this.#cuts.add(`${to}>${from}`);
  }

  heal(): void {
    this.#cuts.clear();
    this.faults = { lostRequest: 0, lostResponse: 0, repeat: 0 };
  }

  /** As when its process ends. */
  stop(name: string): void {
    this.servers.delete(name);
    for (const [reset, server] of this.#open) if (server.name === name) reset();
  }

  /** The `fetch` of a process at `site`. */
  fetchOf(site: string, host: Host): (url: string, init: RequestInit) => Promise<Response> {
    return (url, init) =>
      new Promise((resolve, reject) => {
        const { random } = this.#sim;
        const name = new URL(url).hostname.split(".")[0];
        const balanced = [...this.servers.values()].filter((server) => server.site === name);
        const server = balanced.length > 0 ? random.pick(balanced) : this.servers.get(name);
        const unlisten = onAbort(init.signal ?? undefined, () => reject(new Error("aborted")));
        const finish = (outcome: Response | Error) =>
          this.#travel(host, () => {
            unlisten();
            if (outcome instanceof Error) reject(outcome);
            else resolve(outcome);
          });
        const lose = () => random.chance(0.5) && finish(new TypeError("connection reset"));
        this.counts.requests++;
        const answer = this.proxy?.({ from: site, to: server?.site ?? name, url, init, at: this.#sim.now });
        if (answer) return finish(answer);
        if (!server) return finish(new TypeError("connection refused"));
        if (this.#cuts.has(`${site}>${server.site}`)) return;
        if (random.chance(this.faults.lostRequest)) return this.counts.lostRequests++, lose();
        if (random.chance(this.faults.repeat)) {
          this.counts.repeats++;
          this.#sim.sleep(random.between(0, 1500)).then(() => this.#visit(server, url, init, () => {}));
        }
        this.#visit(server, url, init, (outcome) => {
          if (this.#cuts.has(`${server.site}>${site}`)) return;
          if (random.chance(this.faults.lostResponse)) return this.counts.lostResponses++, lose();
          finish(outcome);
        });
      });
  }

  #visit(server: Server, url: string, init: RequestInit, answer: (outcome: Response | Error) => void): void {
    if (this.servers.get(server.name) !== server) return;
    const reset = () => this.#open.delete(reset) && answer(new TypeError("connection reset"));
    this.#open.set(reset, server);
    this.#travel(server.host, async () => {
      const response = await server.serve(new Request(url, { ...init, signal: undefined }));
      if (this.#open.delete(reset)) answer(response);
    });
  }

  /** On the host's own timer, so that it waits for one that is stalled, and is lost at one that has crashed. */
  #travel(host: Host, arrive: () => void): void {
    host.adapter.clock.after(this.delay + this.#sim.random.between(0, this.jitter), arrive);
  }
}
