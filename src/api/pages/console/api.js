// The admin API, and the token that opens it. No cookie is set, so no other site can act as us.

import { ApiError, client, explain } from "../shared/http.js";

const TOKEN_ITEM = "tollgate.token";

/** Emits `refused` when the gateway stops accepting the stored token. */
export const session = new EventTarget();

/** As `GET /admin/settings` last gave them. */
export const settings = {};

export const api = client(send);
export const { get, getAll, post, postingOnce } = api;

export const isSignedIn = () => sessionStorage.getItem(TOKEN_ITEM) !== null;

export const signOut = () => sessionStorage.removeItem(TOKEN_ITEM);

export async function signIn(token) {
  Object.assign(settings, await (await send("/settings", { token })).json());
  sessionStorage.setItem(TOKEN_ITEM, token);
}

export async function loadSettings() {
  Object.assign(settings, await get("/settings"));
}

export async function getBlob(route) {
  return (await send(route)).blob();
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
  if (response.status !== 401) throw new ApiError(response.status, await explain(response));

  if (token === sessionStorage.getItem(TOKEN_ITEM)) {
    signOut();
    session.dispatchEvent(new Event("refused"));
  }
  throw new ApiError(401, "That is not this gateway’s admin token.");
}
