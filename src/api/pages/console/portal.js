// An account's side of the portal: its payments, and signing it in and out.

import { button, card, code, copyable, counted, el, inform, notify, paged } from "../shared/dom.js";
import { paymentTable } from "../shared/statement.js";
import { get, post } from "./api.js";

const PAGE_ROWS = 10;

export function portalCard(route) {
  const payments = paged(
    (cursor) => get(`${route}/payments`, { cursor, limit: PAGE_ROWS }),
    (page) => paymentTable(page.payments, ["At the provider", (it) => code(it.external_id)]),
  );
  async function showLink() {
    const { url } = await post(`${route}/portal-link`);
    const warning = el("p", {}, "Whoever opens it first, within 15 minutes, is signed in to this account.");
    await inform("Sign-in link", [warning, copyable("Link", "link", url)]);
  }
  async function signOut() {
    const { ended } = await post(`${route}/sign-out`);
    notify(`Ended ${counted(ended, "sign-in")}.`);
  }
  const actions = [button("Make a sign-in link", showLink), button("End all sign-ins", signOut)];
  return card("Portal payments", payments.node, el("div", { class: "buttons" }, actions));
}
