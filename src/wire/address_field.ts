import { isAddress, MAX_ADDRESS_LENGTH } from "../base/address.ts";

/** An address takes this many bytes however short it is, so that an answer is never larger than its question. */
export const ADDRESS_FIELD_BYTES: number = MAX_ADDRESS_LENGTH;

/** Writes an address, which is ASCII, into bytes that are still zero. */
export function writeAddressField(bytes: Uint8Array, offset: number, address: string): void {
  for (let i = 0; i < address.length; i++) bytes[offset + i] = address.charCodeAt(i);
}

/** Reads an address, or gives `undefined` unless the field is whole and holds one that a member can have. */
export function readAddressField(bytes: Uint8Array, offset: number): string | undefined {
  const field = bytes.subarray(offset, offset + ADDRESS_FIELD_BYTES);
  if (field.length < ADDRESS_FIELD_BYTES) return undefined;
  const end = field.indexOf(0);
  const address = String.fromCharCode(...end < 0 ? field : field.subarray(0, end));
  return isAddress(address) ? address : undefined;
}
