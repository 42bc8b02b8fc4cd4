/** The code that only a program with a storage loads. */
import type { Keeper, KeeperHost, KeptCopy } from "../state/keeping.ts";
import { CopyKeeper } from "./copy_keeper.ts";
import { TokenKeeper } from "./token_keeper.ts";

export function startKeeper(host: KeeperHost, copy: KeptCopy): Keeper {
  return copy.block?.storesTokens ? new TokenKeeper(host, copy) : new CopyKeeper(host, copy);
}
