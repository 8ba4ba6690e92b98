// One account: its balance, spend, limits, keys and ledger.

import { ask, button, card, code, el, empty, facts, field, fill, form } from "../shared/dom.js";
import { heading, link, notify, paged, region, table, time } from "../shared/dom.js";
import { path } from "../shared/http.js";
import { amountInput, inCurrency, isZero, money, percent } from "../shared/money.js";
import { periodCard } from "../shared/plans.js";
import { SPEND_DAYS, ledgerColumns, limitTable } from "../shared/statement.js";
import { spendChart, spendDays } from "../shared/statement.js";
import { accountState } from "./accounts.js";
import { get, getAll, getBlob, post, postingOnce, settings } from "./api.js";
import { adjust, forgive, refund } from "./corrections.js";
import { keysCard } from "./keys.js";
import { portalCard } from "./portal.js";

const LEDGER_PAGE_ROWS = 20;
/** Long enough for the browser to have begun saving the file. */
const DOWNLOAD_KEPT_MS = 60_000;

const LEDGER_COLUMNS = ledgerColumns((id) => link(path`#/support/${id}`, code(id)));

export function accountPage(id) {
  const route = path`/accounts/${id}`;
  const state = el("div", { class: "buttons grow" });
  const page = region(async () => {
    try {
      return sections(await get(route), route, state);
    } catch (error) {
      if (error.status !== 404) throw error;
      return empty("No account has this id. ", link("#/accounts", "Search the accounts"));
    }
  });
  return [heading(id, state), page.node];
}

function sections(first, route, state) {
  let account;
  const summary = el("div", {});
  const stateBadge = el("span", { class: "grow" });
  const toggle = button("", async () => {
    const changed = await (account.suspended ? post(`${route}/resume`) : suspend(account, route));
    if (!changed) return;
    display(changed);
    notify(`${changed.id} is ${changed.suspended ? "suspended" : "active again"}.`);
  });
  /** A button whose `action` resolves to what it posted, if anything. */
  const correcting = (label, action, attributes) =>
    button(label, async () => onPosted(await action()), attributes);
  const forgiving = correcting("Forgive", () => forgive(account, route));
  const refunding = (entry) =>
    entry.kind === "charge" &&
    !account.vault &&
    correcting("Refund", () => refund(entry), { "aria-label": `Refund charge ${entry.id}` });
  function onPosted(posted) {
    if (!posted) return;
    display({ ...account, balance: posted.balance, owed: posted.owed });
    ledger.restart();
  }
  function display(latest) {
    account = latest;
    fill(summary, balanceFacts(account, forgiving));
    fill(stateBadge, accountState(account));
    fill(toggle, account.suspended ? "Resume" : "Suspend");
  }
  display(first);
  fill(state, stateBadge, toggle);

  const columns = [...LEDGER_COLUMNS, ["Actions", refunding]];
  const ledger = paged(
    (cursor) => get(`${route}/ledger`, { cursor, limit: LEDGER_PAGE_ROWS }),
    ({ entries }) =>
      entries.length > 0 ? table(columns, entries) : empty("No credits or charges yet."),
  );
  const adjusting = !account.vault && correcting("Adjust", () => adjust(account, route));
  const limits = region(async () => limitTable((await get(`${route}/limits`)).limits));
  return [
    el(
      "div",
      { class: "columns" },
      card("Balance", [summary, creditForm(route, onPosted)], adjusting),
      card(`Spend, last ${SPEND_DAYS} days`, region(() => spend(account.id)).node),
    ),
    periodCard(account),
    card("Limits", limits.node),
    keysCard(account.id),
    settings.portal_url && portalCard(route),
    card("Ledger", ledger.node, button("Export CSV", () => exportLedger(account.id, route))),
  ];
}

const balanceFacts = (account, forgiving) => [
  el("p", { class: "figure", id: "balance" }, money(account.balance)),
  facts([
    ["Held by open calls", money(account.reserved)],
    ["Owed", !isZero(account.owed) && [money(account.owed), " ", forgiving]],
    ["Free cuts, last 30 days", account.free_cuts > 0 && String(account.free_cuts)],
    ["Plan", account.plan],
    ["Own discount", account.discount && percent(account.discount)],
    ["Credit limit", account.credit_limit && money(account.credit_limit)],
    ["Email", account.email],
    ["Low-balance notice at", account.low_balance && money(account.low_balance)],
    ["Created", time(account.created_at)],
    ["Vault", code(account.vault)],
    ["Banned users", account.banned_users.join(", ") || null],
  ]),
];

const suspend = (account, route) =>
  ask({
    title: `Suspend ${account.id}?`,
    fields: el("p", {}, "All its calls are refused until you resume it. It keeps its balance."),
    label: "Suspend",
    danger: true,
    submit: () => post(`${route}/suspend`),
  });

function creditForm(route, onCredited) {
  const send = postingOnce(`${route}/credits`);
  async function submit({ amount }) {
    const posted = await send({ amount });
    node.reset();
    notify(`Credited ${money(posted.entry.amount)}. The balance is ${money(posted.balance)}.`);
    onCredited(posted);
  }
  const fields = field(inCurrency("Amount to credit"), amountInput("amount", { required: true }));
  const node = form({ fields, label: "Add credit", submit, className: "inline" });
  return node;
}

const spend = async (account) =>
  spendChart(await getAll("/usage", "usage", { account, from: spendDays()[0] }));

/** A plain link could not carry the token. */
async function exportLedger(id, route) {
  const href = URL.createObjectURL(await getBlob(`${route}/ledger.csv`));
  el("a", { href, download: `${id}-ledger.csv` }).click();
  setTimeout(() => URL.revokeObjectURL(href), DOWNLOAD_KEPT_MS);
}
