/** A remedy for a mistyped name: the nearest of the `known` ones, or else all of them. */
export function suggestion(typed: string, known: readonly string[]): string {
  if (known.length === 0) return "there are none";
  const distances = known.map((name) => editDistance(typed.slice(0, 64).toLowerCase(), name.toLowerCase()));
  const least = Math.min(...distances);
  if (least <= Math.max(2, typed.length / 3)) return `did you mean "${known[distances.indexOf(least)]}"?`;
  return `use one of ${known.join(", ")}`;
}

function editDistance(a: string, b: string): number {
  let row = Array.from({ length: b.length + 1 }, (_, j) => j);
  for (let i = 0; i < a.length; i++) {
    const next = [i + 1];
    for (let j = 0; j < b.length; j++) next.push(Math.min(row[j] + Number(a[i] !== b[j]), row[j + 1] + 1, next[j] + 1));
    row = next;
  }
  return row[b.length];
}
