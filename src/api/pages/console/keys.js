// An account's keys, and the use of limits, which keys and accounts both have.

import { get, path, post } from "./api.js";
import { ask, badge, button, card, code, count, el, empty, field, hint, input } from "../shared/dom.js";
import { meter, notify, paged, region, select, table, time } from "../shared/dom.js";

const PAGE_ROWS = 10;
const EVERY_API = "*";
const OVERLAPS = [
  ["24h", "For 24 hours"],
  ["1h", "For an hour"],
  ["7d", "For a week"],
  ["0s", "Not at all"],
];

export function keysCard(account) {
  /** A button whose `action` resolves to something if it changed a key. */
  const changing = (label, action, attributes) =>
    button(label, async () => (await action()) && list.reload(), attributes);

  function actions(key) {
    const item = (label, action) =>
      changing(label, () => action(key), { "aria-label": `${label} ${key.id}` });
    const items = [
      key.frozen && item("Thaw", thaw),
      item("Limits", showLimits),
      item("Rotate", rotate),
      item("Revoke", revoke),
    ];
    return !key.revoked && el("div", { class: "buttons" }, items);
  }

  const columns = [
    ["Key", (key) => [code(key.id), key.signing && [" ", badge("Signing", "plain")]]],
    ["State", keyState],
    ["User", (key) => key.user],
    ["APIs", (key) => (key.apis.includes(EVERY_API) ? "All" : key.apis.join(", "))],
    ["Expires", (key) => (key.expires_at ? time(key.expires_at) : "Never")],
    ["Actions", actions, "actions"],
  ];
  const list = paged(
    (cursor) => get("/keys", { account, cursor, limit: PAGE_ROWS }),
    ({ keys }) => (keys.length > 0 ? table(columns, keys) : empty("No keys yet. Issue the first.")),
  );
  return card("Keys", list.node, changing("Issue key", () => issue(account)));
}

function keyState(key) {
  if (key.revoked) return badge("Revoked", "plain");
  if (key.expires_at && new Date(key.expires_at) <= Date.now()) return badge("Expired", "plain");
  return key.frozen ? badge("Frozen", "warn") : badge("Active", "good");
}

async function issue(account) {
  const { apis } = await get("/apis");
  const choices = [[EVERY_API, "All APIs"], ...apis.map((api) => [api.id, api.slug])];
  const issued = await ask({
    title: `Issue a key to ${account}`,
    fields: [
      field("API", select("api", choices)),
      field("User (optional)", input("user")),
      field("Plan (optional)", input("plan")),
      field("Expires at the start of this UTC day (optional)", input("expiry", { type: "date" })),
      field("Must sign its requests", input("signing", { type: "checkbox" })),
    ],
    label: "Issue",
    submit: ({ api, user, plan, expiry, signing }) =>
      post("/keys", {
        account,
        apis: [api],
        user: user || undefined,
        plan: plan || undefined,
        expires_at: expiry ? `${expiry}T00:00:00Z` : undefined,
        signing: Boolean(signing),
      }),
  });
  return issued && reveal(issued);
}

async function rotate(key) {
  const rotated = await ask({
    title: `Rotate ${key.id}?`,
    fields: [
      el("p", {}, "The key gets a new text, and keeps its id, terms and counters."),
      field("The old text goes on working", select("overlap", OVERLAPS)),
    ],
    label: "Rotate",
    submit: ({ overlap }) => post(path`/keys/${key.id}/rotate`, { overlap }),
  });
  return rotated && reveal(rotated);
}

async function revoke(key) {
  const revoked = await ask({
    title: `Revoke ${key.id}?`,
    fields: el("p", {}, "Its calls are refused from now on. This cannot be undone."),
    label: "Revoke",
    danger: true,
    submit: () => post(path`/keys/${key.id}/revoke`),
  });
  if (revoked) notify(`${key.id} is revoked.`);
  return revoked;
}

async function thaw(key) {
  const thawed = await post(path`/keys/${key.id}/thaw`);
  notify(`${key.id} works again.`);
  return thawed;
}

const inform = (title, fields, className) =>
  ask({ title, fields, className, label: "Done", cancellable: false, submit: () => true });

async function reveal({ id, key, secret }) {
  await inform(`Copy ${id} now`, [
    el("p", {}, "It is shown only this once. If it is lost, rotate the key."),
    copyable("Key", "key", key),
    secret && copyable("Signing secret", "secret", secret),
  ]);
  return id;
}

function copyable(label, name, value) {
  const box = input(name, { value, readonly: true, class: "secret", focus: () => box.select() });
  const copy = button("Copy", async () => {
    box.select();
    // `navigator.clipboard` is missing from pages served over plain HTTP.
    if (navigator.clipboard) await navigator.clipboard.writeText(value);
    else if (!document.execCommand("copy")) return;
    copy.textContent = "Copied";
  });
  return el("div", { class: "inline" }, field(label, box), copy);
}

async function showLimits(key) {
  const limits = region(async () => limitTable((await get(path`/keys/${key.id}/limits`)).limits));
  const fields = [hint("A call must fit the key’s limits and its account’s."), limits.node];
  await inform(`Limits of ${key.id}`, fields, "wide");
}

/** `limits` maps "account" and "key" each to its limits by name. */
export function limitTable(limits) {
  const rows = Object.entries(limits).flatMap(([holder, named]) =>
    Object.entries(named ?? {}).map(([name, use]) => ({ holder, name, ...use })),
  );
  if (rows.length === 0) return empty("No rates or quotas are set.");
  const figure = (value) => (typeof value === "number" ? count(value) : value);
  const columns = [
    ["Limit", (row) => code(row.name)],
    ["Set on", (row) => row.holder],
    ["Used", (row) => `${figure(row.used)} of ${figure(row.limit)}`],
    ["Share", (row) => meter(Number(row.used), Number(row.limit), `Use of ${row.name}`)],
    ["Resets", (row) => row.resets_at && time(row.resets_at)],
  ];
  return table(columns, rows);
}
