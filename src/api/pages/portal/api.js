// The portal's routes. The session is a cookie that no script can read.

import { ApiError, client, explain } from "../shared/http.js";

/** Emits `changed` when someone has signed in or out, or the session has ended by itself. */
export const session = new EventTarget();

/** The seller's name, prices and ways to sign in and pay. */
export const site = {};

export const api = client(send);
export const { get, getAll, post, postingOnce } = api;

async function send(route, init) {
  const response = await fetch(`/api${route}`, init).catch(() => {
    throw new ApiError(0, "The portal did not answer. Check your connection, and try again.");
  });
  if (response.ok) return response;
  if (response.headers.get("Tollgate-Error") === "portal.session.missing") {
    const detail = "Your session has ended. Sign in again.";
    session.dispatchEvent(new CustomEvent("changed", { detail }));
  }
  throw new ApiError(response.status, await explain(response));
}
