/** Where the page gets the token from: a link, or the storage of its tab. */

/** The address of the app's routes, wherever it is mounted. */
export const BASE: string = location.origin + location.pathname.replace(/\/*$/, "/");
const STORAGE_KEY = `muster ${BASE}`;

/** The part of an address after # reaches no server and no log, and is taken out of the history here. */
export function takeLinkedToken(): string | undefined {
  const linked = /^#token=(.+)$/.exec(location.hash)?.[1];
  if (linked) history.replaceState(null, "", location.pathname + location.search);
  return linked?.replace(/%([0-7][0-9a-f])/gi, (_, code) => String.fromCharCode(parseInt(code, 16)));
}

export function storedToken(): string {
  try {
    return sessionStorage.getItem(STORAGE_KEY) ?? "";
  } catch {
    return "";
  }
}

/** An empty token removes the stored one. */
export function storeToken(token: string): void {
  try {
    if (token) sessionStorage.setItem(STORAGE_KEY, token);
    else sessionStorage.removeItem(STORAGE_KEY);
  } catch {
    // A browser may deny storage. The token then lasts until the page is reloaded.
  }
}
