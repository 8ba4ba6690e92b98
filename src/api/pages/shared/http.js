// Calling a set of JSON routes.

const READ_TIMEOUT_MS = 20_000;

export class ApiError extends Error {
  /** `status` is 0 if there was no answer. */
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

/** A template tag that percent-encodes every value. */
export const path = (parts, ...values) => String.raw(parts, ...values.map(encodeURIComponent));

/** A query string of those fields that have a value. */
export function queryString(fields) {
  const text = new URLSearchParams(Object.entries(fields).filter(([, value]) => value)).toString();
  return text && `?${text}`;
}

/** What an error's envelope says, as a sentence. */
export async function explain(response) {
  const body = await response.json().catch(() => ({}));
  const text = body.details?.[0]?.message ?? body.message ?? `HTTP status ${response.status}`;
  return text.charAt(0).toUpperCase() + text.slice(1);
}

/** `send(route, init)` is like `fetch`, but throws unless the answer is a success. */
export function client(send) {
  async function get(route, query = {}) {
    const signal = AbortSignal.timeout(READ_TIMEOUT_MS);
    return (await send(route + queryString(query), { signal })).json();
  }

  /** Every page of a list. */
  async function getAll(route, name, query) {
    const items = [];
    let cursor = null;
    do {
      const page = await get(route, { ...query, cursor, limit: 1000 });
      items.push(...page[name]);
      cursor = page.next;
    } while (cursor);
    return items;
  }

  const writing = (method) => async (route, body = {}, more = {}) => {
    const headers = { "Content-Type": "application/json", ...more };
    return (await send(route, { method, body: JSON.stringify(body), headers })).json();
  };
  const [post, patch] = ["POST", "PATCH"].map(writing);

  /**
   * A function that posts a body to `route`. It keeps one idempotency key for a body until that is
   * known to be done, so a retry after a lost answer is safe.
   */
  function postingOnce(route) {
    let intended = null;
    return async (body) => {
      const text = JSON.stringify(body);
      if (intended?.text !== text) intended = { text, key: newIdempotencyKey() };
      const answer = await post(route, body, { "Idempotency-Key": intended.key });
      intended = null;
      return answer;
    };
  }

  return { get, getAll, post, patch, postingOnce };
}

/** `crypto.randomUUID` is missing from pages served over plain HTTP. */
function newIdempotencyKey() {
  const bytes = crypto.getRandomValues(new Uint8Array(16));
  return Array.from(bytes, (byte) => byte.toString(16).padStart(2, "0")).join("");
}
