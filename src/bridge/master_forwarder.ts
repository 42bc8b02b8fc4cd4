/**
 * A load balancer may hand a request to any gateway candidate, but only the site master holds the links. So a candidate
 * passes the request on as a call, and answers with what the master made of it.
 */
import { z } from "zod";
import type { Member } from "../api/member.ts";
import { duration } from "../base/checks.ts";
import { MusterError, reasonOf } from "../base/errors.ts";
import { attachGateway, type Attachment, decodeMember, encodeMember } from "../channel/gateway.ts";
import { HttpError } from "../http/http_error.ts";
import { GatewaySession } from "./gateway_session.ts";
import { type Batch, decodeBatch, encodeBatch } from "./link/batch.ts";
import { POLL_BYTES, REQUEST_MS } from "./link/context.ts";
import type { PacketRouter } from "./link/router.ts";
import type { BatchHandler } from "./link/serve.ts";
import type { BridgeSettings } from "./options.ts";
import type { SiteMessage } from "./site_message.ts";

const bytes = z.instanceof(Uint8Array);
/** The body of the answer, or why there is none. */
const answer = z.union([bytes, z.object({ status: z.int().min(400).max(599), cause: z.string() })]);
const methods = {
  push: { input: bytes, output: answer },
  poll: { input: bytes, output: answer },
  census: {
    input: z.object({ site: z.string(), timeoutMs: duration }),
    output: z.object({ master: z.string(), members: z.array(bytes) }).optional(),
  },
};

export class MasterForwarder implements BatchHandler {
  readonly attachment: Attachment<Record<never, never>, typeof methods>;
  #session: GatewaySession | undefined;

  constructor(channel: object, settings: BridgeSettings) {
    const start = (gatewayHost: GatewaySession["gatewayHost"]) =>
      this.#session = new GatewaySession(gatewayHost, settings);
    this.attachment = attachGateway(channel, { table: settings.table, start }, { messages: {}, methods });
    const { scope } = this.attachment;
    scope.handle("push", (body) => this.#serve((router) => router.push(decodeBatch(body))));
    scope.handle("poll", (body, { signal }) =>
      this.#serve((router) => {
        // The answer goes back to the candidate as one message.
        const limitBytes = Math.min(POLL_BYTES, this.session!.gatewayHost.messageBytes / 2);
        return router.poll(decodeBatch(body), signal, limitBytes);
      }));
    scope.handle("census", async ({ site, timeoutMs }) => {
      const roster = await this.session?.rosterOf(site, timeoutMs);
      return roster && { ...roster, members: roster.members.map(encodeMember) as Uint8Array<ArrayBuffer>[] };
    });
  }

  /** Present while the channel has a connection. */
  get session(): GatewaySession | undefined {
    return this.#session?.stopped ? undefined : this.#session;
  }

  async push(batch: Batch): Promise<void> {
    const router = this.session?.router;
    if (router) router.push(batch);
    else await this.#forward("push", batch);
  }

  poll(batch: Batch): Promise<Uint8Array> {
    return this.session?.router?.poll(batch) ?? this.#forward("poll", batch);
  }

  /** Resolves with nothing if the site, or this site's master, has not answered in time. */
  async rosterOf(site: string, timeoutMs: number): Promise<SiteMessage["roster"]> {
    if (this.session?.router) return await this.session.rosterOf(site, timeoutMs);
    try {
      const roster = await this.attachment.scope.call(this.#master(), "census", { site, timeoutMs }, {
        timeout: timeoutMs,
      });
      return roster && { ...roster, members: roster.members.map((member) => decodeMember(member, site)) };
    } catch {
      return undefined;
    }
  }

  async #forward(method: "push" | "poll", batch: Batch): Promise<Uint8Array> {
    const body = encodeBatch(batch) as Uint8Array<ArrayBuffer>;
    const options = { timeout: REQUEST_MS - 1000 };
    const result = await this.attachment.scope.call(this.#master(), method, body, options).catch((error) => {
      const tooLarge = error instanceof MusterError && error.code === "too-large";
      throw new HttpError(
        tooLarge ? 413 : 503,
        `The request could not be passed to the site master: ${reasonOf(error)}`,
      );
    });
    if (result instanceof Uint8Array) return result;
    throw new HttpError(result.status, result.cause);
  }

  async #serve(act: (router: PacketRouter) => void | Promise<Uint8Array>): Promise<z.input<typeof answer>> {
    const router = this.session?.router;
    if (!router) return { status: 503, cause: "The site is changing its master: try again" };
    try {
      return (await act(router) ?? new Uint8Array()) as Uint8Array<ArrayBuffer>;
    } catch (error) {
      if (error instanceof HttpError) return { status: error.status, cause: error.message };
      throw error;
    }
  }

  #master(): Member {
    const master = this.session?.gatewayHost.master;
    if (!master) {
      throw new HttpError(503, "This gateway has no site master: it is not connected, is closed, or lacks a quorum");
    }
    return master;
  }
}
