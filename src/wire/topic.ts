/** Topics as they are named, and as they travel. */
import { LONGEST_NAME } from "../base/plain_checks.ts";

/** Whether a message can have this topic. */
export function isTopic(value: unknown): value is string {
  return typeof value === "string" && value.length > 0 && value.length <= LONGEST_NAME && !value.includes("*");
}

/** Whether a member can subscribe to this: a topic, `"*"`, or a prefix that ends in a slash and then `"*"`. */
export function isTopicOrPattern(value: unknown): value is string {
  if (typeof value !== "string" || value.length > LONGEST_NAME) return false;
  return value === "*" || isTopic(value.endsWith("/*") ? value.slice(0, -1) : value);
}

/** Throws unless a message can have this topic or, with `orPattern`, a member can subscribe to it. */
export function checkTopic(value: unknown, orPattern = false): void {
  if (orPattern ? isTopicOrPattern(value) : isTopic(value)) return;
  if (typeof value !== "string" || value === "") throw new TypeError("A topic must be a non-empty string");
  if (value.length > LONGEST_NAME) {
    throw new RangeError(`A topic may have ${LONGEST_NAME} characters, not ${value.length}`);
  }
  const remedy = orPattern ? `it stands only for a whole last part, as in "room/*"` : "that is for subscribing to many";
  throw new TypeError(`The topic "${value}" cannot have that "*": ${remedy}`);
}

/** Whether one of `patterns` matches a topic, or all that another pattern matches. */
export function coversTopic(patterns: readonly string[], topic: string): boolean {
  return patterns.some((pattern) => pattern.endsWith("*") ? topic.startsWith(pattern.slice(0, -1)) : pattern === topic);
}
