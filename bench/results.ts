/** One figure, as measured several times. */
export interface Figure {
  readonly case: string;
  readonly runtime: string;
  readonly contestant: string;
  readonly unit: string;
  readonly samples: readonly number[];
  readonly median: number;
  /** The contestants of the same case and unit that it is compared with. */
  readonly against?: readonly string[];
}

export function figure(facts: Omit<Figure, "median">): Figure {
  const sorted = [...facts.samples].sort((a, b) => a - b);
  return { ...facts, median: (sorted[sorted.length - 1 >> 1] + sorted[sorted.length >> 1]) / 2 };
}

/** Does `run` as often as planned, and gives a figure for each thing that it noted. */
export async function collect(
  { name, runtime, runs }: { name: string; runtime: string; runs: number },
  run: (note: (contestant: string, unit: string, value: number) => void) => Promise<void>,
): Promise<Figure[]> {
  const series = new Map<string, { contestant: string; unit: string; samples: number[] }>();
  for (let i = 0; i < runs; i++) {
    await run((contestant, unit, value) => {
      const key = `${contestant} ${unit}`;
      series.set(key, { contestant, unit, samples: [...series.get(key)?.samples ?? [], value] });
    });
  }
  return [...series.values()].map((facts) => figure({ case: name, runtime, ...facts }));
}

/** Three significant digits, with k or M where that helps. */
export function brief(value: number): string {
  const [scale, suffix] = value >= 1e6 ? [1e6, "M"] : value >= 1e4 ? [1e3, "k"] : [1, ""];
  return `${Number((value / scale).toPrecision(3))}${suffix}`;
}

/** The figures of one case on one runtime, as a table. */
export function table(figures: readonly Figure[]): string {
  const rows = figures.map(({ contestant, unit, samples, median, against = [] }) => {
    const ratios = figures.filter((other) => against.includes(other.contestant) && other.unit === unit)
      .map((other) => `${(median / other.median).toFixed(2)} x ${other.contestant}`);
    const range = `${brief(Math.min(...samples))}-${brief(Math.max(...samples))}`;
    return [contestant, brief(median), unit, samples.length > 1 ? range : "", ratios.join(", ")];
  });
  rows.unshift(["", "median", "", "range", ""]);
  const widths = rows[0].map((_, column) => Math.max(...rows.map((row) => row[column].length)));
  return rows.map((row) => `  ${row.map((cell, column) => cell.padEnd(widths[column])).join("  ")}`.trimEnd()).join(
    "\n",
  );
}
