/** A Socket.IO server with connection state recovery, which emits numbered packets for as long as it is told to. */
import { Buffer } from "node:buffer";
import { createServer } from "node:http";
import { Server } from "socket.io";
import { createAdapter } from "../../../src/integrations/socket_io/mod.ts";
import { channelWith, serve, setup } from "./member.ts";

const LONG = 600_000;
const channel = channelWith();
const http = createServer();
const adapter = createAdapter(channel, { requestsTimeout: LONG, recoveryBytes: 64 * 1024 * 1024 });
const io = new Server(http, {
  adapter,
  connectionStateRecovery: { maxDisconnectionDuration: LONG },
  pingTimeout: LONG,
});
let [emitted, asked] = [0, 0];
let silent = false;
let timer;

io.on("connection", (socket) => {
  if (socket.recovered) return;
  socket.join("room");
  socket.data.user = socket.handshake.auth.user;
  socket.emit("welcome");
});
io.on("name", (answer) => silent ? asked++ : answer(setup.name));

serve(channel, http, {
  emit() {
    timer = setInterval(() => {
      io.to("room").emit("n", setup.name, emitted++, ...emitted % 10 === 0 ? [Buffer.from([1])] : []);
      io.to("other").emit("stray");
    }, 5);
  },
  rest: () => (clearInterval(timer), emitted),
  silence: () => silent = true,
  asked: () => asked,
  names: async () => (await io.serverSideEmitWithAck("name")).sort(),
  users: async () => (await io.in("room").fetchSockets()).map(({ data }) => data.user).sort(),
  poll: async () => (await io.timeout(LONG).emitWithAck("poll")).map(String).sort(),
});
