/** Constructs the parts that send and receive, each from those before it. */
import type { FramePool } from "../base/frame_pool.ts";
import type { FeatureParts } from "../features/feature.ts";
import { HandlerActivity } from "../messaging/handler_activity.ts";
import { CreditReturn } from "../messaging/receive/credit_return.ts";
import { Inbox } from "../messaging/receive/inbox.ts";
import { Receiver } from "../messaging/receive/receiver.ts";
import { ScopeRegistry, SYSTEM_SCOPE } from "../messaging/scopes/registry.ts";
import { Seams } from "../messaging/seams.ts";
import { Outbox, type OutboxParts } from "../messaging/send/outbox.ts";
import { Sender } from "../messaging/send/sender.ts";

/** What messaging is built on. */
export interface MessagingBase
  extends
    Pick<FeatureParts, "timeouts" | "limits" | "clock" | "logger" | "meter" | "connection" | "roster" | "driver"> {
  readonly core: OutboxParts["core"];
  readonly pool: FramePool;
  readonly discardOwn: boolean;
}

export function startMessaging(base: MessagingBase): Omit<FeatureParts, "noteChanged"> {
  const system = new ScopeRegistry(SYSTEM_SCOPE, { messages: {}, methods: {} }, base.logger);
  const shared = { ...base, system, seams: new Seams(), handlers: new HandlerActivity() };
  const outbox = new Outbox(shared);
  const inbox = new Inbox(shared);
  const sender = new Sender({ ...shared, outbox });
  const credit = new CreditReturn({ ...shared, outbox, inbox });
  const receiver = new Receiver({ ...shared, outbox, inbox, sender, credit });
  return { ...shared, outbox, inbox, sender, credit, receiver };
}
