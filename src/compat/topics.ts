/** Members from before topics. They subscribe to none, and skip the records of a topic without answering. */
import { MusterError } from "../base/errors.ts";
import type { MemberInfo } from "../wire/control.ts";

export function knowsTopics({ revision = 0 }: Pick<MemberInfo, "revision">): boolean {
  return revision >= 2;
}

export function tooOldForTopics({ name }: Pick<MemberInfo, "name">): MusterError {
  const message = `${name} is of a release without topics, so it cannot confirm this message to a quorum: upgrade it`;
  return new MusterError("unsupported", message);
}
