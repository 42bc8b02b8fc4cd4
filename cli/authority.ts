/** A certificate authority for one cluster. Its library changes `Reflect`, so only `certs` loads this file. */
import "reflect-metadata";
import * as x509 from "@peculiar/x509";

const ALGORITHM = { name: "ECDSA", namedCurve: "P-256", hash: "SHA-256" };
const DAY_MS = 86_400_000;
/** A certificate starts this early, for hosts whose clocks are behind. */
const BACKDATE_MS = 3_600_000;
const AUTHORITY_DAYS = 3650;

/** A certificate and its key, as PEM. */
export interface Identity {
  readonly cert: string;
  readonly key: string;
  readonly expires: Date;
}

/** Makes a CA that lasts ten years, or `days` if that is longer. */
export async function createAuthority(days: number): Promise<Identity> {
  const keys = await newKeys();
  const certificate = await x509.X509CertificateGenerator.createSelfSigned({
    name: [{ CN: [`Muster CA ${crypto.randomUUID().slice(0, 8)}`] }],
    keys,
    signingAlgorithm: ALGORITHM,
    ...validity(Math.max(days, AUTHORITY_DAYS)),
    extensions: [
      new x509.BasicConstraintsExtension(true, 0, true),
      new x509.KeyUsagesExtension(x509.KeyUsageFlags.keyCertSign, true),
      await x509.SubjectKeyIdentifierExtension.create(keys.publicKey, false, crypto),
    ],
  }, crypto);
  return await identityOf(certificate, keys);
}

/** Issues a certificate for both ends of a connection. It ends no later than the CA's own. */
export async function issue(authority: Omit<Identity, "expires">, name: string, days: number): Promise<Identity> {
  const root = new x509.X509Certificate(authority.cert);
  if (root.notAfter.getTime() < Date.now()) throw new Error("its certificate has expired");
  const keyBytes = x509.PemConverter.decodeFirst(authority.key);
  const keys = await newKeys();
  const { notBefore, notAfter } = validity(days);
  const certificate = await x509.X509CertificateGenerator.create({
    subject: [{ CN: [name] }],
    issuer: root.subjectName,
    publicKey: keys.publicKey,
    signingKey: await crypto.subtle.importKey("pkcs8", keyBytes, ALGORITHM, false, ["sign"]),
    signingAlgorithm: ALGORITHM,
    notBefore,
    notAfter: notAfter < root.notAfter ? notAfter : root.notAfter,
    extensions: [
      new x509.BasicConstraintsExtension(false, undefined, true),
      new x509.KeyUsagesExtension(x509.KeyUsageFlags.digitalSignature, true),
      new x509.ExtendedKeyUsageExtension([x509.ExtendedKeyUsage.serverAuth, x509.ExtendedKeyUsage.clientAuth]),
      await x509.AuthorityKeyIdentifierExtension.create(root.publicKey, false, crypto),
    ],
  }, crypto);
  const isSigned = await certificate.verify({ publicKey: root.publicKey, signatureOnly: true }, crypto);
  if (!isSigned) throw new Error("its key does not belong to its certificate");
  return await identityOf(certificate, keys);
}

function newKeys(): Promise<CryptoKeyPair> {
  return crypto.subtle.generateKey(ALGORITHM, true, ["sign", "verify"]) as Promise<CryptoKeyPair>;
}

function validity(days: number): { notBefore: Date; notAfter: Date } {
  return { notBefore: new Date(Date.now() - BACKDATE_MS), notAfter: new Date(Date.now() + days * DAY_MS) };
}

async function identityOf(certificate: x509.X509Certificate, { privateKey }: CryptoKeyPair): Promise<Identity> {
  const key = x509.PemConverter.encode(await crypto.subtle.exportKey("pkcs8", privateKey), "PRIVATE KEY");
  return { cert: `${certificate.toString("pem")}\n`, key: `${key}\n`, expires: certificate.notAfter };
}
