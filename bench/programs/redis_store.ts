/** `SET` and `GET` of JSON on one Redis, which has no replica and saves nothing. The schema checks both. */
import { createClient } from "@redis/client";
import { serve, setup } from "./child.ts";
import { redisCpuMs } from "./redis_usage.ts";
import { storeCommands, value } from "./store_workload.ts";

// A timeout of 0 spares each command a timer.
const client = await createClient({ url: `redis://${setup.server}`, commandOptions: { timeout: 0 } }).connect();

serve({
  open: () => "",
  link: () => {},
  serverCpuMs: () => redisCpuMs(client),
  ...storeCommands({
    set: (key, session) => client.sendCommand(["SET", key, JSON.stringify(value.parse(session))]),
    async get(key) {
      const text = await client.sendCommand(["GET", key]);
      return text === null ? undefined : value.parse(JSON.parse(String(text)));
    },
  }),
});
