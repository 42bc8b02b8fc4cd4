/** This member's copy of the table: a state of the scope, and one `total` message that changes it. */
import type { Scope } from "../../channel/scope.ts";
import { snapshotOf, tableOf, type TableSnapshot, tableSnapshot } from "./format.ts";
import { mergeTables } from "./merge.ts";
import { PlacementTable, type TableWrite } from "./table.ts";

/** Hears of each change, once the table shows it. */
export interface TableListener {
  applied(write: TableWrite, from: string): void;
  /** Another copy has taken its place. */
  loaded(): void;
}

export class TableReplica {
  table: PlacementTable = new PlacementTable();
  readonly #scope: Scope;

  /** The scope must declare the message `write`. */
  constructor(scope: Scope, listener: TableListener) {
    this.#scope = scope;
    scope.state<TableSnapshot>("table", {
      schema: tableSnapshot,
      get: () => snapshotOf(this.table),
      set: (snapshot) => {
        this.table = tableOf(snapshot);
        listener.loaded();
      },
      merge: (sides) => snapshotOf(mergeTables(sides.map(tableOf))),
    });
    const isPresent = (member: string): boolean => scope.view.has(member);
    scope.on("write", ({ data, from, id }) => {
      this.table.apply(data as TableWrite, { from: from.id, id, isPresent });
      listener.applied(data as TableWrite, from.id);
    });
  }

  /** Resolves once the write has been applied here and, with a quorum, at enough members to outlive any merge. */
  async write(write: TableWrite): Promise<void> {
    await this.#scope.send("write", write, { delivery: "total", ack: "received", until: "quorum" });
  }
}
