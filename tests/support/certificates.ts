/** Certificates for TLS tests, made anew in each process so that none is committed and none expires. */
import "reflect-metadata";
import * as x509 from "@peculiar/x509";
import { getDiffieHellman } from "node:crypto";
import type { TlsOptions } from "../../src/base/adapter.ts";

const DAY_MS = 86_400_000;

export interface Authority {
  /** The CA's own certificate, as PEM. */
  readonly ca: string;
  /** A new key and a certificate for it, good for both ends of a connection. */
  issue(name?: string, options?: { expired?: boolean }): Promise<TlsOptions>;
}

/** Makes a CA. RSA keys are slow to make, but the DHE suites need them. */
export async function createAuthority(name = "Test CA", keyType: "ec" | "rsa" = "ec"): Promise<Authority> {
  const algorithm = keyType === "ec"
    ? { name: "ECDSA", namedCurve: "P-256", hash: "SHA-256" }
    : { name: "RSASSA-PKCS1-v1_5", modulusLength: 2048, publicExponent: Uint8Array.of(1, 0, 1), hash: "SHA-256" };
  const newKeys = () => crypto.subtle.generateKey(algorithm, true, ["sign", "verify"]) as Promise<CryptoKeyPair>;
  const day = (offset: number) => new Date(Date.now() + offset * DAY_MS);
  const rootKeys = await newKeys();
  const root = await x509.X509CertificateGenerator.createSelfSigned({
    name: `CN=${name}`,
    keys: rootKeys,
    signingAlgorithm: algorithm,
    notBefore: day(-3),
    notAfter: day(3),
    extensions: [
      new x509.BasicConstraintsExtension(true, undefined, true),
      new x509.KeyUsagesExtension(x509.KeyUsageFlags.keyCertSign, true),
    ],
  }, crypto);
  const ca = `${root.toString("pem")}\n`;

  return {
    ca,
    async issue(subject = "member", { expired = false } = {}) {
      const keys = await newKeys();
      const certificate = await x509.X509CertificateGenerator.create({
        subject: `CN=${subject}`,
        issuer: root.subject,
        publicKey: keys.publicKey,
        signingKey: rootKeys.privateKey,
        signingAlgorithm: algorithm,
        notBefore: day(-2),
        notAfter: day(expired ? -1 : 2),
        extensions: [
          new x509.BasicConstraintsExtension(false, undefined, true),
          new x509.ExtendedKeyUsageExtension([x509.ExtendedKeyUsage.serverAuth, x509.ExtendedKeyUsage.clientAuth]),
        ],
      }, crypto);
      const key = x509.PemConverter.encode(await crypto.subtle.exportKey("pkcs8", keys.privateKey), "PRIVATE KEY");
      return { ca, cert: `${certificate.toString("pem")}\n`, key: `${key}\n` };
    },
  };
}

export interface Certificates {
  readonly valid: TlsOptions;
  /** A second valid identity. */
  readonly other: TlsOptions;
  readonly expired: TlsOptions;
  /** Trusts the same CA, but was signed by another of the same name. */
  readonly foreign: TlsOptions;
}

let made: Promise<Certificates> | undefined;

/** The usual set, made once in a process. */
export function certificates(): Promise<Certificates> {
  return made ??= (async () => {
    const [ours, theirs] = await Promise.all([createAuthority(), createAuthority()]);
    return {
      valid: await ours.issue("alice"),
      other: await ours.issue("bob"),
      expired: await ours.issue("carol", { expired: true }),
      foreign: { ...await theirs.issue("mallory"), ca: ours.ca },
    };
  })();
}

/** A standard 2,048-bit Diffie-Hellman group as PEM: the DER sequence of its prime and its generator, 2. */
export function dhParameters(): string {
  const prime = getDiffieHellman("modp14").getPrime();
  const der = Uint8Array.from([0x30, 0x82, 1, 8, 2, 0x82, 1, 1, 0, ...prime, 2, 1, 2]);
  return `${x509.PemConverter.encode(der, "DH PARAMETERS")}\n`;
}
