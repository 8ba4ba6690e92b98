// The admin API, and the token that opens it. No cookie is set, so no other site can act as us.

const TOKEN_ITEM = "tollgate.token";
const READ_TIMEOUT_MS = 20_000;

/** Emits `refused` when the gateway stops accepting the stored token. */
export const session = new EventTarget();

export class ApiError extends Error {
  /** `status` is 0 if there was no answer. */
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

export const isSignedIn = () => sessionStorage.getItem(TOKEN_ITEM) !== null;

export const signOut = () => sessionStorage.removeItem(TOKEN_ITEM);

export async function signIn(token) {
  await send("/apis", { token });
  sessionStorage.setItem(TOKEN_ITEM, token);
}

/** A template tag that percent-encodes every value. */
export const path = (parts, ...values) => String.raw(parts, ...values.map(encodeURIComponent));

/** A query string of those fields that have a value. */
export function queryString(fields) {
  const text = new URLSearchParams(Object.entries(fields).filter(([, value]) => value)).toString();
  return text && `?${text}`;
}

export async function get(route, query = {}) {
  const signal = AbortSignal.timeout(READ_TIMEOUT_MS);
  return (await send(route + queryString(query), { signal })).json();
}

/** Every page of a list. */
export async function getAll(route, name, query) {
  const items = [];
  let cursor = null;
  do {
    const page = await get(route, { ...query, cursor, limit: 1000 });
    items.push(...page[name]);
    cursor = page.next;
  } while (cursor);
  return items;
}

export async function getBlob(route) {
  return (await send(route)).blob();
}

export async function post(route, body = {}, headers = {}) {
  const response = await send(route, {
    method: "POST",
    body: JSON.stringify(body),
    headers: { "Content-Type": "application/json", ...headers },
  });
  return response.json();
}

/**
 * A function that posts a body to `route`. It keeps one idempotency key for a body until that is
 * known to be done, so a retry after a lost answer is safe.
 */
export function postingOnce(route) {
  let intended = null;
  return async (body) => {
    const text = JSON.stringify(body);
    if (intended?.text !== text) intended = { text, key: newIdempotencyKey() };
    const answer = await post(route, body, { "Idempotency-Key": intended.key });
    intended = null;
    return answer;
  };
}

/** `crypto.randomUUID` is missing from pages served over plain HTTP. */
function newIdempotencyKey() {
  const bytes = crypto.getRandomValues(new Uint8Array(16));
  return Array.from(bytes, (byte) => byte.toString(16).padStart(2, "0")).join("");
}

async function send(route, { token = sessionStorage.getItem(TOKEN_ITEM), headers, ...init } = {}) {
  // A header is a string of bytes, and the gateway compares the token's UTF-8.
  const bearer = String.fromCharCode(...new TextEncoder().encode(token));
  const response = await fetch(`/admin${route}`, {
    ...init,
    headers: { ...headers, Authorization: `Bearer ${bearer}` },
  }).catch(() => {
    throw new ApiError(0, "The gateway did not answer. Check that it is running.");
  });
  if (response.ok) return response;

  const error = new ApiError(response.status, await explain(response));
  if (error.status === 401 && token === sessionStorage.getItem(TOKEN_ITEM)) {
    signOut();
    session.dispatchEvent(new Event("refused"));
  }
  throw error;
}

async function explain(response) {
  if (response.status === 401) return "That is not this gateway’s admin token.";
  const body = await response.json().catch(() => ({}));
  const text = body.details?.[0]?.message ?? body.message ?? `HTTP status ${response.status}`;
  return text.charAt(0).toUpperCase() + text.slice(1);
}
