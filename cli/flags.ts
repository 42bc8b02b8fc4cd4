/** Reads the values of flags. */
import { InvalidArgumentError } from "commander";
import { readDuration, readNumber, readSize } from "../src/config/values.ts";
import { reasonOf } from "../src/base/errors.ts";
import { checkTopic } from "../src/wire/topic.ts";

function within(read: (text: string) => number, least: number, most: number): (text: string) => number {
  return (text) => {
    let value: number;
    try {
      value = read(text);
    } catch (error) {
      throw new InvalidArgumentError(`It ${reasonOf(error)}.`);
    }
    if (Number.isInteger(value) && value >= least && value <= most) return value;
    throw new InvalidArgumentError(`It must come to a whole number from ${least} to ${most}.`);
  };
}

export const asDuration: (text: string) => number = within(readDuration, 1, 2 ** 31 - 1);
export const asSize: (text: string) => number = within(readSize, 1, 16 * 1024 * 1024);
export const asCount: (text: string) => number = within(readNumber, 1, Number.MAX_SAFE_INTEGER);
export const asDays: (text: string) => number = within(readNumber, 1, 36_500);

export function asTopic(text: string): string {
  return checkedTopic(text, false);
}

/** Adds a topic or a pattern to those of the same flag before it. */
export function asSubscription(text: string, earlier: readonly string[] = []): string[] {
  return [...earlier, checkedTopic(text, true)];
}

function checkedTopic(text: string, orPattern: boolean): string {
  try {
    checkTopic(text, orPattern);
  } catch (error) {
    throw new InvalidArgumentError(`${reasonOf(error)}.`);
  }
  return text;
}

/** Adds a `key=value` to those of the same flag before it. */
export function asPair(text: string, earlier: Record<string, string> = {}): Record<string, string> {
  const [, key, value] = /^([^=]+)=(.*)$/s.exec(text) ?? [];
  if (key === undefined) throw new InvalidArgumentError("Write it as key=value.");
  return { ...earlier, [key.trim()]: value };
}
