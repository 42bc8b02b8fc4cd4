/**
 * Node allocates 64 KiB for every read of a socket, and nearly every large frame then has to be copied out of two such
 * chunks. Its `onread` option reuses one buffer instead, but a server has no way to give it to the sockets that it accepts.
 */
import { Socket, type SocketConstructorOpts } from "node:net";

const BUFFER_BYTES = 256 * 1024;

interface Internals {
  _handle: { readonly useUserBuffer?: unknown } | null;
}

let buffer: Uint8Array | undefined;

/**
 * Moves a connection that was just accepted to a new socket, which gives `read` chunks that last only for the call.
 * The handle is not a public API, so where it is not as expected the result is `accepted` itself, with its `data` events.
 */
export function readingIntoSharedBuffer(accepted: Socket, read: (chunk: Uint8Array) => void): Socket {
  const internals = accepted as Socket & Internals;
  const handle = internals._handle;
  if (typeof handle?.useUserBuffer !== "function") return accepted;
  internals._handle = null;
  accepted.destroy();
  const shared = buffer ??= new Uint8Array(BUFFER_BYTES);
  const onread = { buffer: shared, callback: (count: number) => void read(shared.subarray(0, count)) };
  return new Socket({ handle, onread } as SocketConstructorOpts);
}
