// The portal's routes. The session is a cookie that no script can read.

import { ApiError, client, explain, path } from "../shared/http.js";

/** Emits `changed` when someone has signed in or out, or the session has ended by itself. */
export const session = new EventTarget();

/** The seller's name, prices and ways to sign in and pay. */
export const site = {};

/** Who the page takes to be signed in. */
export const visitor = { account: null };

export const api = client((route, init) => send(`/api${route}`, init));
export const { get, getAll, post, postingOnce } = api;

export const paymentState = async (id) => (await client(send).get(path`/return/${id}/state`)).state;

async function send(url, init) {
  const shown = visitor.account && { "Tollgate-Account": visitor.account };
  const response = await fetch(url, { ...init, headers: { ...init.headers, ...shown } }).catch(() => {
    throw new ApiError(0, "The portal did not answer. Check your connection, and try again.");
  });
  if (response.ok) return response;
  if (response.headers.get("Tollgate-Error") === "portal.session.missing") {
    session.dispatchEvent(new CustomEvent("changed", { detail: "Your session has ended." }));
  }
  throw new ApiError(response.status, await explain(response));
}
