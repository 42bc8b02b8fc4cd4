import type { Socket } from "node:net";

/** A TLS record's type, version and length, and then the type and length of the message that it starts. */
const HEAD_BYTES = 9;

/** Tells `decided` whether an accepted socket opens with a TLS client's hello, and leaves its bytes to be read. */
export function peekForTls(socket: Socket, decided: (isTls: boolean) => void): void {
  const peek = (): void => {
    const head: Uint8Array | null = socket.read(HEAD_BYTES);
    if (head === null) return;
    socket.off("readable", peek);
    if (head.length < HEAD_BYTES) return void socket.destroy();
    socket.unshift(head);
    const [record, major, minor, , , message] = head;
    const [recordBytes, messageBytes] = [head[3] << 8 | head[4], head[6] << 16 | head[7] << 8 | head[8]];
    decided(record === 22 && major === 3 && minor <= 4 && message === 1 && recordBytes <= messageBytes + 4);
  };
  socket.on("readable", peek);
}
