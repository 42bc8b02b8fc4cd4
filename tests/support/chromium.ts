import { type Browser, chromium } from "playwright-core";
import { findProgram } from "./programs.ts";

/** Starts the system's Chromium. It looks up no name, so it reaches only servers on 127.0.0.1. */
export function launchChromium(): Promise<Browser> {
  const args = ["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1", "--no-proxy-server"];
  return chromium.launch({ executablePath: findProgram("chromium"), args });
}
