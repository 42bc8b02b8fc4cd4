import {
  addressesIn,
  formatAddress,
  inSubnet,
  isAddress,
  isLoopback,
  isSubnet,
  MAX_RANGE_PORTS,
  readAddress,
  readPortRange,
} from "../../../src/base/address.ts";
import { parseAdvertise, parseBind } from "../../../src/transport/binding.ts";
import { assert, assertEquals } from "../../support/assert.ts";
import type { Target } from "../fuzzer.ts";

const SAMPLES = [
  "127.0.0.1:7800",
  "db-1.chat.svc.cluster.local:65535",
  "[::1]:1",
  "[fe80::1%eth0]:7800",
  "[::ffff:10.0.0.1]:80",
  "[2001:db8:0:0:0:0:2:1]:7800-7803",
  "10.0.0.0/8:7800",
  "[fdaa::/16]:0",
];

function attempt<T>(parse: () => T): T | undefined {
  try {
    return parse();
  } catch (error) {
    assert(error instanceof TypeError && /^"(bind|advertise)" is/.test(error.message), String(error));
  }
}

export default (): Target => ({
  samples: SAMPLES.map((text) => new TextEncoder().encode(text)),
  run(input) {
    const text = new TextDecoder().decode(input);
    const endpoint = readAddress(text);
    if (isAddress(text)) assert(endpoint && endpoint.port > 0 && endpoint.port < 65536 && /^[!-~]+$/.test(text));
    if (endpoint) assertEquals(readAddress(formatAddress(endpoint)), endpoint);
    const range = readPortRange(text);
    if (range) assert(addressesIn(range).length <= MAX_RANGE_PORTS);
    attempt(() => parseAdvertise(text));
    const bind = attempt(() => parseBind(text));
    if (bind) isSubnet(bind.host) ? inSubnet("10.0.0.1", bind.host) : isLoopback(bind.host);
    return bind !== undefined;
  },
});
