// What both an operator and a customer can do with a key. `api` is the client for either's routes.

import { ask, badge, button, copyable, el, field, hint, inform, input, notify } from "./dom.js";
import { region, select } from "./dom.js";
import { path } from "./http.js";
import { amountInput, inCurrency, money } from "./money.js";
import { limitTable } from "./statement.js";

const OVERLAPS = [
  ["24h", "For 24 hours"],
  ["1h", "For an hour"],
  ["7d", "For a week"],
  ["0s", "Not at all"],
];

export const CAP_PERIODS = { month: "a month", day: "a day", lifetime: "in all" };

export const keyCap = ({ cap }) => cap && `${money(cap.amount)} ${CAP_PERIODS[cap.period]}`;

export const lastUsed = ({ last_used: day }) =>
  day ? el("time", { datetime: day }, day) : "No record";

export function keyState(key) {
  if (key.revoked) return badge("Revoked", "plain");
  if (key.expires_at && new Date(key.expires_at) <= Date.now()) return badge("Expired", "plain");
  return key.frozen ? badge("Frozen", "warn") : badge(key.oauth ? "Agent" : "Active", "good");
}

/** Each action resolves to something if it changed the key, and `changed` is then called. */
export function keyButtons(api, key, changed, more = {}) {
  const actions = { ...more, Edit: edit, Limits: showLimits, Rotate: rotate, Revoke: revoke };
  if (key.oauth) delete actions.Rotate;
  const buttons = Object.entries(actions).map(([label, action]) =>
    button(label, async () => (await action(api, key)) && changed(), {
      "aria-label": `${label} ${key.id}`,
    }),
  );
  return !key.revoked && el("div", { class: "buttons" }, buttons);
}

/** The fields that `settingsOf` reads. */
export function settingsFields({ name, cap } = {}) {
  const period = select("period", Object.entries(CAP_PERIODS));
  period.value = cap?.period ?? "month";
  const amount = field(inCurrency("Optional spending cap"), amountInput("cap", { value: cap?.amount }));
  return [
    field("Name (optional)", input("name", { value: name, maxlength: 64 })),
    el("div", { class: "inline" }, amount, field("Period, in UTC", period)),
    hint("A cap counts what the key spends once it is set."),
  ];
}

export const settingsOf = ({ name, cap, period }) => ({
  name: name || null,
  cap: cap ? { amount: cap, period } : null,
});

const titleOf = (key) => (key.name ? `“${key.name}”` : key.id);

const edit = (api, key) =>
  ask({
    title: `Edit ${titleOf(key)}`,
    fields: settingsFields(key),
    label: "Save",
    submit: (values) => api.patch(path`/keys/${key.id}`, settingsOf(values)),
  });

async function rotate(api, key) {
  const rotated = await ask({
    title: `Rotate ${titleOf(key)}?`,
    fields: [
      el("p", {}, "The key gets a new text, and keeps its id, terms and counters."),
      field("The old text goes on working", select("overlap", OVERLAPS)),
    ],
    label: "Rotate",
    submit: ({ overlap }) => api.post(path`/keys/${key.id}/rotate`, { overlap }),
  });
  return rotated && reveal(rotated);
}

async function revoke(api, key) {
  const revoked = await ask({
    title: `Revoke ${titleOf(key)}?`,
    fields: el("p", {}, "Its calls are refused from now on. This cannot be undone."),
    label: "Revoke",
    danger: true,
    submit: () => api.post(path`/keys/${key.id}/revoke`),
  });
  if (revoked) notify(`${titleOf(key)} is revoked.`);
  return revoked;
}

export async function reveal({ id, name, key, secret }, ...more) {
  await inform(`Copy ${titleOf({ id, name })} now`, [
    el("p", {}, "It is shown only this once. If it is lost, rotate the key."),
    copyable("Key", "key", key),
    secret && copyable("Signing secret", "secret", secret),
    more,
  ]);
  return id;
}

async function showLimits(api, key) {
  const route = path`/keys/${key.id}/limits`;
  const limits = region(async () => limitTable((await api.get(route)).limits));
  const fields = [hint("A call must fit the key’s limits and its account’s."), limits.node];
  await inform(`Limits of ${titleOf(key)}`, fields, "wide");
}
