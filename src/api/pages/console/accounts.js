// Finding an account, or opening a new one.

import { accountLink, ask, badge, button, el, empty, field, heading } from "../shared/dom.js";
import { hint, input, paged, table, time } from "../shared/dom.js";
import { path, queryString } from "../shared/http.js";
import { isZero, money } from "../shared/money.js";
import { get, post } from "./api.js";

const PAGE_ROWS = 25;
const TYPING_PAUSE_MS = 200;

export const accountState = (account) =>
  account.suspended ? badge("Suspended", "bad") : badge("Active", "good");

const COLUMNS = [
  ["Account", (account) => accountLink(account.id)],
  ["Email", (account) => account.email],
  ["State", accountState],
  ["Plan", (account) => account.plan],
  ["Created", (account) => time(account.created_at)],
  ["Free cuts", (account) => account.free_cuts > 0 && String(account.free_cuts), "number"],
  ["Owed", (account) => !isZero(account.owed) && money(account.owed), "number"],
  ["Balance", (account) => money(account.balance), "number"],
];

export function accountsPage(query, signal) {
  let search = query.get("search") ?? "";
  let timer;

  const nothing = () =>
    empty(search ? `No id or email contains “${search}”.` : "No accounts yet. Create the first.");
  const list = paged(
    (cursor) => get("/accounts", { search, cursor, limit: PAGE_ROWS }),
    ({ accounts }) => (accounts.length > 0 ? table(COLUMNS, accounts) : nothing()),
  );

  const box = input("search", { type: "search", value: search, maxlength: 128, autofocus: true });
  box.addEventListener("input", () => {
    clearTimeout(timer);
    timer = setTimeout(() => {
      search = box.value.trim();
      history.replaceState(null, "", `#/accounts${queryString({ search })}`);
      list.restart();
    }, TYPING_PAUSE_MS);
  });
  signal.addEventListener("abort", () => clearTimeout(timer));

  return [
    heading("Accounts", button("New account", createAccount)),
    el("section", { class: "card" }, field("Search by any part of the id or email", box), list.node),
  ];
}

async function createAccount() {
  const account = await ask({
    title: "New account",
    fields: [
      field("Id", input("id", { required: true, maxlength: 128 })),
      hint("Letters, digits and - _ . @ : + |. It cannot be changed later."),
      field("Plan (optional)", input("plan")),
    ],
    label: "Create",
    submit: ({ id, plan }) => post("/accounts", { id, plan: plan || undefined }),
  });
  if (account) location.hash = path`#/accounts/${account.id}`;
}
