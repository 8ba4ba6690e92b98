// One account: its balance, spend, limits, keys and ledger.

import { accountState } from "./accounts.js";
import { get, getAll, getBlob, path, post, postingOnce } from "./api.js";
import { chart, dayLabel } from "../shared/charts.js";
import { adjust, forgive, refund } from "./corrections.js";
import { ask, button, card, code, counted, el, empty, facts, field, fill, form } from "../shared/dom.js";
import { heading, hint, input, link, notify, paged, region, table, time } from "../shared/dom.js";
import { keysCard, limitTable } from "./keys.js";

const LEDGER_PAGE_ROWS = 20;
const SPEND_DAYS = 30;
const DAY_MS = 86_400_000;
/** Long enough for the browser to have begun saving the file. */
const DOWNLOAD_KEPT_MS = 60_000;

const LEDGER_COLUMNS = [
  ["Time", (entry) => time(entry.at)],
  ["Kind", (entry) => [entry.kind, entry.reason].filter(Boolean).join(": ")],
  ["API", (entry) => entry.api && [entry.api, entry.model].filter(Boolean).join(" · ")],
  ["Key", (entry) => code(entry.key)],
  ["Request", ({ request_id: id }) => id && link(path`#/support/${id}`, code(id))],
  ["Owed", (entry) => entry.owed, "number"],
  ["Amount", (entry) => entry.amount, "number"],
];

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
    card("Limits", limits.node),
    keysCard(account.id),
    card("Ledger", ledger.node, button("Export CSV", () => exportLedger(account.id, route))),
  ];
}

const balanceFacts = (account, forgiving) => [
  el("p", { class: "figure", id: "balance" }, account.balance),
  facts([
    ["Held by open calls", account.reserved],
    ["Owed", account.owed !== "0.00" && [account.owed, " ", forgiving]],
    ["Plan", account.plan],
    ["Low-balance notice at", account.low_balance],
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
    notify(`Credited ${posted.entry.amount}. The balance is ${posted.balance}.`);
    onCredited(posted);
  }
  const amount = input("amount", {
    required: true,
    inputmode: "decimal",
    pattern: String.raw`\s*\d+(\.\d+)?\s*`,
    title: "An amount such as 25 or 0.50",
  });
  const fields = field("Amount to credit", amount);
  const node = form({ fields, label: "Add credit", submit, className: "inline" });
  return node;
}

async function spend(account) {
  const days = Array.from({ length: SPEND_DAYS }, (_, index) =>
    new Date(Date.now() - (SPEND_DAYS - 1 - index) * DAY_MS).toISOString().slice(0, 10),
  );
  const usage = await getAll("/usage", "usage", { account, from: days[0] });
  const daily = days.map((day) => usage.filter((row) => row.day === day));
  const amount = (rows) => sumMoney(rows.map((row) => row.amount));
  const calls = (rows) => rows.reduce((total, row) => total + row.calls, 0);
  const inWords = (rows) => `${amount(rows)} for ${counted(calls(rows), "billable call")}`;

  const plot = chart("bars");
  plot.update({
    labels: days.map(dayLabel),
    series: [{ tone: "teal", values: daily.map((rows) => Number(amount(rows))) }],
    describe: (index) => inWords(daily[index]),
    summary: inWords(usage),
    nothing: "Nothing spent in this period",
  });
  return [hint(inWords(usage)), plot.node];
}

/** Adds decimal strings that are not negative, exactly. */
function sumMoney(amounts) {
  const parts = amounts.map((amount) => amount.split("."));
  const places = parts.reduce((most, [, fraction = ""]) => Math.max(most, fraction.length), 2);
  const units = parts.map(([whole, fraction = ""]) => BigInt(whole + fraction.padEnd(places, "0")));
  const digits = String(units.reduce((a, b) => a + b, 0n)).padStart(places + 1, "0");
  const fraction = digits.slice(-places).replace(/0+$/, "").padEnd(2, "0");
  return `${digits.slice(0, -places)}.${fraction}`;
}

/** A plain link could not carry the token. */
async function exportLedger(id, route) {
  const href = URL.createObjectURL(await getBlob(`${route}/ledger.csv`));
  el("a", { href, download: `${id}-ledger.csv` }).click();
  setTimeout(() => URL.revokeObjectURL(href), DOWNLOAD_KEPT_MS);
}
