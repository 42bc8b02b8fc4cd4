/** A request that is turned down, with the status and the cause to answer. Its message never holds a token. */
export class HttpError extends Error {
  override readonly name: string = "HttpError";
  readonly status: number;

  constructor(status: number, message: string) {
    super(message);
    this.status = status;
  }

  /** The answer: `{ "error": cause }`. */
  toResponse(): Response {
    const headers: Record<string, string> = { "content-type": "application/json", "cache-control": "no-store" };
    if (this.status === 401) headers["www-authenticate"] = "Bearer";
    return new Response(JSON.stringify({ error: this.message }), { status: this.status, headers });
  }
}
