import { isAddress } from "../../../src/base/address.ts";
import { decodeAnnouncement, encodeAnnouncement } from "../../../src/discovery/announcement.ts";
import { assert } from "../../support/assert.ts";
import { ORIGIN } from "../../transport/station.ts";
import type { Target } from "../fuzzer.ts";

const LISTENER = { ...ORIGIN, sender: "fedcba9876543210" };

export default (): Target => ({
  samples: ["10.0.0.1:7800", "[fd00::5]:1", `${"abcdefghi.".repeat(25)}net:65535`].map((address, i) =>
    encodeAnnouncement({ address, asks: i === 0 }, ORIGIN)
  ),
  run(input) {
    const heard = decodeAnnouncement(input, LISTENER);
    if (typeof heard === "string") return false;
    assert(isAddress(heard.address));
    return true;
  },
});
