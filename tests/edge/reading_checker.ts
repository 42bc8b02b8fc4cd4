/** Checks what one subscription yields against what was sent, and against what its user may see. */

/** A message's data. A stream is one sender's messages to one topic, and counts from 1. The topic "" is none. */
export interface Said {
  readonly stream: string;
  readonly topic: string;
  readonly n: number;
  readonly sentAt: number;
}

export class ReadingChecker {
  readonly violations: string[] = [];
  /** By topic, the time after which nothing that is sent may reach the user. */
  readonly closedAt = new Map<string, number>();
  #topics: readonly string[] = [];
  #gaps = 0;
  /** By stream: the last that came, the last that need not come, and how many gaps there had been by then. */
  readonly #streams = new Map<string, { n: number; excused: number; gaps: number }>();

  /** `sent` has the latest of each stream. Those of a topic that is new need not come. */
  ask(topics: readonly string[], sent: Iterable<Said>): void {
    for (const { stream, topic, n } of sent) {
      if (!topics.includes(topic) || this.#topics.includes(topic)) continue;
      this.#streams.set(stream, { n: this.#streams.get(stream)?.n ?? 0, excused: n, gaps: this.#gaps });
    }
    this.#topics = topics;
  }

  gap(): void {
    this.#gaps++;
  }

  message(said: Said): void {
    const { stream, topic, n, sentAt } = said;
    const before = this.#streams.get(stream);
    if (!this.#wants(topic)) this.violations.push(`${stream}:${n} is outside its topics`);
    if (sentAt > (this.closedAt.get(topic) ?? Infinity)) this.violations.push(`${stream}:${n} came after its grant`);
    if (before && n <= before.n) this.violations.push(`${stream}:${n} came after ${before.n}`);
    if (this.#lacks(stream, n - 1)) this.violations.push(`${stream}:${n - 1} was silently missed`);
    this.#streams.set(stream, { n, excused: before?.excused ?? 0, gaps: this.#gaps });
  }

  /** Those of `due` that have neither come nor been reported as a gap. */
  missing(due: Iterable<Said>): string[] {
    return [...due].filter(({ stream, topic, n }) => this.#wants(topic) && this.#lacks(stream, n))
      .map(({ stream, n }) => `${stream}:${n} never came`);
  }

  #wants(topic: string): boolean {
    return topic === "" || this.#topics.includes(topic);
  }

  #lacks(stream: string, wanted: number): boolean {
    const { n = 0, excused = 0, gaps = 0 } = this.#streams.get(stream) ?? {};
    return wanted > Math.max(n, excused) && gaps === this.#gaps;
  }
}
