// What an account has spent, used and paid.

import { chart, dayLabel } from "./charts.js";
import { badge, code, count, counted, empty, hint, meter, table, time } from "./dom.js";
import { isZero, money, sumMoney } from "./money.js";
import { pricingInWords } from "./plans.js";

export const SPEND_DAYS = 30;
const DAY_MS = 86_400_000;

const MEANINGS = { collection: "paid towards what was owed" };
const PAYMENT_STATES = {
  open: ["Unpaid", "plain"],
  pending: ["Pending", "warn"],
  paid: ["Paid", "good"],
  expired: ["Expired", "plain"],
  failed: ["Failed", "bad"],
};

export const spendDays = () =>
  Array.from({ length: SPEND_DAYS }, (_, index) =>
    new Date(Date.now() - (SPEND_DAYS - 1 - index) * DAY_MS).toISOString().slice(0, 10),
  );

const amountOf = (rows) => sumMoney(rows.map((row) => row.amount));
const callsOf = (rows) => rows.reduce((total, row) => total + row.calls, 0);

/** `usage` has a row for each day and API. */
export function spendChart(usage) {
  const days = spendDays();
  const daily = days.map((day) => usage.filter((row) => row.day === day));
  const inWords = (rows) => `${money(amountOf(rows))} for ${counted(callsOf(rows), "billable call")}`;

  const plot = chart("bars");
  plot.update({
    labels: days.map(dayLabel),
    series: [{ tone: "teal", values: daily.map((rows) => Number(amountOf(rows))) }],
    describe: (index) => inWords(daily[index]),
    summary: inWords(usage),
    nothing: "Nothing spent in this period",
  });
  return [hint(inWords(usage)), plot.node];
}

/** A row for each model or tool of an API, and one for the rest of its calls. */
export function spendTable(usage) {
  if (usage.length === 0) return empty("No calls in this period.");
  const groups = (rows, field) =>
    [...new Set(rows.map((row) => row[field]))]
      .sort()
      .map((name) => [name, rows.filter((row) => row[field] === name)]);
  const rows = groups(usage, "api").flatMap(([api, days]) => {
    const items = days.flatMap((day) => day.items ?? []);
    const rest = {
      api,
      calls: callsOf(days) - callsOf(items),
      amount: sumMoney([amountOf(days), `-${amountOf(items)}`]),
    };
    const total = ([name, all]) => ({ api, name, calls: callsOf(all), amount: amountOf(all) });
    return [...groups(items, "name").map(total), ...(rest.calls > 0 ? [rest] : [])];
  });
  const columns = [
    ["API", (row) => row.api],
    ["Model or tool", (row) => row.name && code(row.name.replace(/^(model|tool):/, ""))],
    ["Calls", (row) => count(row.calls), "number"],
    ["Spend", (row) => money(row.amount), "number"],
  ];
  return table(columns, rows);
}

/** `limits` maps "account" and "key" each to its limits by name. */
export function limitTable(limits) {
  const rows = Object.entries(limits).flatMap(([holder, named]) =>
    Object.entries(named ?? {}).map(([name, use]) => ({ holder, name, ...use })),
  );
  if (rows.length === 0) return empty("No rates or quotas are set.");
  const figure = (value) => (typeof value === "number" ? count(value) : money(value));
  const columns = [
    ["Limit", (row) => code(row.name)],
    ["Set on", (row) => row.holder],
    ["Used", (row) => `${figure(row.used)} of ${figure(row.limit)}`],
    ["Share", (row) => meter(Number(row.used), Number(row.limit), `Use of ${row.name}`)],
    ["Resets", (row) => row.resets_at && time(row.resets_at)],
  ];
  return table(columns, rows);
}

/** `request` makes the cell for an entry's request id. */
export const ledgerColumns = (request) => [
  ["Time", (entry) => time(entry.at)],
  ["Kind", (entry) => [entry.kind, entry.reason ?? MEANINGS[entry.kind]].filter(Boolean).join(": ")],
  ["API", (entry) => entry.api && [entry.api, entry.model].filter(Boolean).join(" · ")],
  ["Pricing", pricingInWords],
  ["Key", (entry) => code(entry.key)],
  ["Request", (entry) => entry.request_id && request(entry.request_id)],
  ["Owed", (entry) => entry.owed && money(entry.owed), "number"],
  ["Amount", (entry) => money(entry.amount), "number"],
];

const paymentBadge = ({ state, amount, reversed }) =>
  reversed === amount ? badge("Taken back", "plain") : badge(...PAYMENT_STATES[state]);

/** `last` is a column of the caller's own. */
export function paymentTable(payments, last) {
  if (payments.length === 0) return empty("No payments yet.");
  const columns = [
    ["Time", (it) => time(it.created_at)],
    ["Payment", (it) => code(it.id)],
    ["State", (it) => [paymentBadge(it), !it.live && [" ", badge("Test", "warn")]]],
    ["Taken back", (it) => !isZero(it.reversed) && money(it.reversed, it.currency), "number"],
    ["Amount", (it) => money(it.amount, it.currency), "number"],
    last,
  ];
  return table(columns, payments);
}
