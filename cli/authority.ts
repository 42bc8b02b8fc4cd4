/**
 * A certificate authority for one cluster, with ECDSA keys on P-256. The runtimes can sign and can read a certificate,
 * but cannot make one, and the libraries that can would more than double the packages that Muster installs. So the two
 * kinds that it needs are laid out here, after RFC 5280.
 */
import { Buffer } from "node:buffer";
import { webcrypto, X509Certificate } from "node:crypto";
import { type Element, element, integer, objectId, readElements, sequence, Tag, time } from "./der.ts";

const { subtle } = webcrypto;

const ALGORITHM = { name: "ECDSA", namedCurve: "P-256", hash: "SHA-256" };
const DAY_MS = 86_400_000;
/** A certificate starts this early, for hosts whose clocks are behind. */
const BACKDATE_MS = 3_600_000;
const AUTHORITY_DAYS = 3650;
/** The last time that a certificate can hold. */
const LATEST_MS = Date.UTC(9999, 11, 31, 23, 59, 59);

const ID = {
  ecdsaWithSha256: "1.2.840.10045.4.3.2",
  commonName: "2.5.4.3",
  subjectKeyIdentifier: "2.5.29.14",
  keyUsage: "2.5.29.15",
  basicConstraints: "2.5.29.19",
  authorityKeyIdentifier: "2.5.29.35",
  extendedKeyUsage: "2.5.29.37",
  serverAuth: "1.3.6.1.5.5.7.3.1",
  clientAuth: "1.3.6.1.5.5.7.3.2",
};
/** The tags of the fields that go by their number. */
const FIELD = { version: 0xa0, extensions: 0xa3, keyIdentifier: 0x80 };
const VERSION_3 = element(FIELD.version, integer(Uint8Array.of(2)));
const TRUE = element(Tag.boolean, Uint8Array.of(0xff));
/** Each is a string of bits, after the count of those that its last byte leaves unused. */
const USAGE = {
  digitalSignature: element(Tag.bitString, Uint8Array.of(7, 0b1000_0000)),
  keyCertSign: element(Tag.bitString, Uint8Array.of(2, 0b0000_0100)),
};

/** A certificate and its key, as PEM. */
export interface Identity {
  readonly cert: string;
  readonly key: string;
  readonly expires: Date;
}

/** The subject or the issuer of a certificate. The name and the public key are encoded. */
interface Party {
  readonly name: Uint8Array;
  readonly publicKey: Uint8Array;
  readonly privateKey: webcrypto.CryptoKey;
}

/** Makes a CA that lasts ten years, or `days` if that is longer. */
export async function createAuthority(days: number): Promise<Identity> {
  const root = await newParty(`Muster CA ${webcrypto.randomUUID().slice(0, 8)}`);
  const signsOnlyMembers = sequence(TRUE, integer(Uint8Array.of(0)));
  return await certify(root, root, Date.now() + Math.max(days, AUTHORITY_DAYS) * DAY_MS, [
    extension(ID.basicConstraints, signsOnlyMembers, { critical: true }),
    extension(ID.keyUsage, USAGE.keyCertSign, { critical: true }),
    extension(ID.subjectKeyIdentifier, element(Tag.octetString, await keyIdOf(root))),
  ]);
}

/** Issues a certificate for both ends of a connection. It ends no later than the CA's own. */
export async function issue(authority: Omit<Identity, "expires">, name: string, days: number): Promise<Identity> {
  const root = await readAuthority(authority);
  if (root.expiresMs < Date.now()) throw new Error("its certificate has expired");
  return await certify(await newParty(name), root, Math.min(Date.now() + days * DAY_MS, root.expiresMs), [
    extension(ID.basicConstraints, sequence(), { critical: true }),
    extension(ID.keyUsage, USAGE.digitalSignature, { critical: true }),
    extension(ID.extendedKeyUsage, sequence(objectId(ID.serverAuth), objectId(ID.clientAuth))),
    extension(ID.authorityKeyIdentifier, sequence(element(FIELD.keyIdentifier, await keyIdOf(root)))),
  ]);
}

async function newParty(commonName: string): Promise<Party> {
  const { publicKey, privateKey } = await subtle.generateKey(ALGORITHM, true, ["sign", "verify"]);
  const attribute = sequence(objectId(ID.commonName), element(Tag.utf8String, Buffer.from(commonName)));
  return {
    name: sequence(element(Tag.set, attribute)),
    publicKey: new Uint8Array(await subtle.exportKey("spki", publicKey)),
    privateKey,
  };
}

async function readAuthority({ cert, key }: Omit<Identity, "expires">): Promise<Party & { expiresMs: number }> {
  let party: Party;
  let expiresMs: number;
  let verifier: webcrypto.CryptoKey;
  try {
    expiresMs = Date.parse(new X509Certificate(cert).validTo);
    const [signed] = fieldsOf(fromPem("CERTIFICATE", cert));
    const [name, publicKey] = fieldsOf(signed.encoded).filter(({ tag }) => tag !== FIELD.version).slice(4);
    const privateKey = await subtle.importKey("pkcs8", fromPem("PRIVATE KEY", key), ALGORITHM, false, ["sign"]);
    party = { name: name.encoded, publicKey: publicKey.encoded, privateKey };
    verifier = await subtle.importKey("spki", party.publicKey, ALGORITHM, false, ["verify"]);
  } catch (cause) {
    throw new Error("its files are not a certificate and a P-256 key in PEM", { cause });
  }
  const signature = await subtle.sign(ALGORITHM, party.privateKey, party.name);
  if (await subtle.verify(ALGORITHM, verifier, signature, party.name)) return { ...party, expiresMs };
  throw new Error("its key does not belong to its certificate");
}

async function certify(subject: Party, issuer: Party, untilMs: number, extensions: Uint8Array[]): Promise<Identity> {
  const expires = new Date(Math.min(untilMs - untilMs % 1000, LATEST_MS));
  const algorithm = sequence(objectId(ID.ecdsaWithSha256));
  const serialNumber = integer(webcrypto.getRandomValues(new Uint8Array(16)));
  const signed = sequence(
    VERSION_3,
    serialNumber,
    algorithm,
    issuer.name,
    sequence(time(new Date(Date.now() - BACKDATE_MS)), time(expires)),
    subject.name,
    subject.publicKey,
    element(FIELD.extensions, sequence(...extensions)),
  );
  // WebCrypto puts the signature's two numbers side by side, where a certificate has a sequence of them.
  const numbers = new Uint8Array(await subtle.sign(ALGORITHM, issuer.privateKey, signed));
  const signature = sequence(integer(numbers.subarray(0, 32)), integer(numbers.subarray(32)));
  return {
    cert: toPem("CERTIFICATE", sequence(signed, algorithm, element(Tag.bitString, Uint8Array.of(0), signature))),
    key: toPem("PRIVATE KEY", new Uint8Array(await subtle.exportKey("pkcs8", subject.privateKey))),
    expires,
  };
}

function extension(id: string, value: Uint8Array, { critical = false } = {}): Uint8Array {
  return sequence(objectId(id), ...critical ? [TRUE] : [], element(Tag.octetString, value));
}

/** The hash of a public key's bits, by which a certificate points at its issuer's. */
async function keyIdOf({ publicKey }: Party): Promise<Uint8Array> {
  const [, bits] = fieldsOf(publicKey);
  return new Uint8Array(await subtle.digest("SHA-1", bits.content.subarray(1)));
}

function fieldsOf(encoded: Uint8Array): Element[] {
  return readElements(readElements(encoded)[0].content);
}

function toPem(label: string, bytes: Uint8Array): string {
  const lines = Buffer.from(bytes).toString("base64").replace(/.{1,64}/g, "$&\n");
  return `-----BEGIN ${label}-----\n${lines}-----END ${label}-----\n`;
}

function fromPem(label: string, text: string): Uint8Array {
  const base64 = new RegExp(`-----BEGIN ${label}-----([^-]+)-----END`).exec(text)?.[1];
  if (base64 === undefined) throw new Error(`it has no ${label}`);
  return new Uint8Array(Buffer.from(base64, "base64"));
}
