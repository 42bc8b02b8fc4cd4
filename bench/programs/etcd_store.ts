/** `Put` of JSON on one node of an etcd cluster, over gRPC. A bare HTTP/2 stream costs less than any client library. */
import { Buffer } from "node:buffer";
import { connect } from "node:http2";
import { serve, setup } from "./child.ts";
import { storeCommands, value } from "./store_workload.ts";

const nodes = setup.server!.split(",");
const session = connect(`http://${nodes[setup.index % nodes.length]}`);
const PUT = { ":method": "POST", ":path": "/etcdserverpb.KV/Put", "content-type": "application/grpc", te: "trailers" };

/** A protobuf field of under 128 bytes. */
function field(number: number, text: string): Buffer {
  return Buffer.concat([Buffer.of(number << 3 | 2, Buffer.byteLength(text)), Buffer.from(text)]);
}

function put(key: string, text: string): Promise<void> {
  const message = Buffer.concat([Buffer.alloc(5), field(1, key), field(2, text)]);
  message.writeUInt32BE(message.length - 5, 1);
  return new Promise((resolve, reject) => {
    let status: unknown;
    const stream = session.request(PUT).on("error", reject).on("trailers", (it) => status = it["grpc-status"]);
    stream.on("close", () => status === "0" ? resolve() : reject(new Error(`etcd refused a write: ${status}`)));
    stream.resume().end(message);
  });
}

serve({
  open: () => "",
  link: () => {},
  async serverCpuMs() {
    const pages = await Promise.all(nodes.map(async (node) => (await fetch(`http://${node}/metrics`)).text()));
    return pages.reduce((sum, page) => sum + 1000 * Number(/^process_cpu_seconds_total (.*)/m.exec(page)![1]), 0);
  },
  ...storeCommands({
    set: (key, session) => put(key, JSON.stringify(value.parse(session))),
    get: () => Promise.reject(new Error("Only writes are measured on etcd")),
  }),
});
