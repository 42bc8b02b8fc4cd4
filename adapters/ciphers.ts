import { createCipheriv, createDecipheriv, hkdfSync } from "node:crypto";
import type { Ciphers } from "../src/base/adapter.ts";
import { plainBytes } from "./bytes.ts";

const TAG_BYTES = 16;

/** HKDF and AES-GCM through `node:crypto`. */
export const ciphers: Ciphers = {
  hkdf: (secret, salt, info, length) => new Uint8Array(hkdfSync("sha256", secret, salt, info, length)),

  seal(key, nonce, plain, associated, sealed = new Uint8Array(plain.length + TAG_BYTES)) {
    const cipher = createCipheriv("aes-256-gcm", key, nonce, { authTagLength: TAG_BYTES });
    cipher.setAAD(associated);
    // GCM is a stream cipher: `update` returns every byte, and `final` only computes or checks the tag.
    sealed.set(cipher.update(plain));
    cipher.final();
    sealed.set(cipher.getAuthTag(), plain.length);
    return sealed;
  },

  open(key, nonce, sealed, associated) {
    if (sealed.length < TAG_BYTES) return undefined;
    const decipher = createDecipheriv("aes-256-gcm", key, nonce, { authTagLength: TAG_BYTES });
    decipher.setAAD(associated);
    decipher.setAuthTag(sealed.subarray(-TAG_BYTES));
    const plain = decipher.update(sealed.subarray(0, -TAG_BYTES));
    try {
      decipher.final();
    } catch {
      return undefined;
    }
    return plainBytes(plain);
  },
};
