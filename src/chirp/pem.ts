import type { TlsOptions } from "../base/adapter.ts";
import type { ChirpPem } from "./types.ts";

const BLOCK = /-----BEGIN ([A-Z ]+)-----[^]*?-----END \1-----/g;

/** Splits libchirp's one file into its parts. */
export function splitPem({ pem, dhParameters }: ChirpPem): TlsOptions {
  const blocks = [...pem.matchAll(BLOCK)];
  const labelled = (end: string) => blocks.filter(([, label]) => label.endsWith(end)).map(([text]) => `${text}\n`);
  const [key] = labelled("PRIVATE KEY");
  const chain = labelled("CERTIFICATE");
  if (key === undefined || chain.length < 2) {
    throw new TypeError(
      `"tls.pem" must be the text, not the path, of a file with a private key, its certificate and then the CA's`,
    );
  }
  return {
    key,
    cert: chain.slice(0, -1).join(""),
    ca: chain.slice(1).join(""),
    dhParameters: dhParameters ?? labelled("DH PARAMETERS")[0],
  };
}
