import { MessageError } from "./errors.ts";

/** A block's complaint about a value that it cannot read. `report` raises it as `invalid`. It is not public. */
export class InvalidValueError extends MessageError {}
