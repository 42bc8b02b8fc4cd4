/** `peer_process.ts ADDRESS stay|leave` tells ADDRESS where it is, and then answers one frame or closes at once. */
import process from "node:process";
import { runtimeAdapter } from "../../adapters/detect.ts";
import { station, until } from "./station.ts";

const [address, plan] = process.argv.slice(2);
const self = await station(await runtimeAdapter());
self.say(address, self.address);
if (plan === "leave") await self.transport.close();
else {
  await until(() => self.frames.length > 0);
  self.say(address, "heard");
}
