// What happened to one call, and what it cost.

import { accountLink, badge, card, code, count, el, empty, facts, field, form } from "../shared/dom.js";
import { heading, hint, input, milliseconds, region, table, time } from "../shared/dom.js";
import { path } from "../shared/http.js";
import { money } from "../shared/money.js";
import { pricingInWords } from "../shared/plans.js";
import { get } from "./api.js";

const ENTRY_COLUMNS = [
  ["Time", (entry) => time(entry.at)],
  ["Account", (entry) => accountLink(entry.account)],
  ["Kind", (entry) => entry.kind],
  ["API", (entry) => entry.api],
  ["Details", entryDetails],
  ["Pricing", pricingInWords],
  ["Amount", (entry) => money(entry.amount), "number"],
];

export function supportPage(id) {
  const result = id ? region(() => lookUp(id)) : null;
  function submit({ request }) {
    if (request === id) result?.reload();
    else location.hash = path`#/support/${request}`;
  }
  const box = input("request", { value: id, required: true, maxlength: 128, autofocus: !id });
  const search = [
    form({ fields: field("Request id", box), label: "Look up", submit, className: "inline" }),
    hint("Every response has one, in its ", code("X-Request-Id"), " header."),
  ];
  return [heading("Support"), el("section", { class: "card" }, search), result?.node];
}

async function lookUp(id) {
  const found = await get(path`/requests/${id}`);
  const { calls, entries } = found;
  if (calls.length + entries.length === 0) {
    const advice = ". It may be mistyped, or out of reach; the logs may still have it.";
    return [card("Not found", empty("Nothing is known of ", code(id), advice)), reach(found)];
  }
  const forgotten = "This node does not remember the call, but the ledger has its entry.";
  const free = "The ledger has no entry for it within reach.";
  return [
    calls.length > 0 ? calls.map((call) => callCard(id, call)) : card("Call", empty(forgotten)),
    card("Ledger entries", entries.length > 0 ? table(ENTRY_COLUMNS, entries) : empty(free)),
    reach(found),
  ];
}

function callCard(id, call) {
  const tone = call.status >= 500 ? "bad" : call.reason || call.status >= 400 ? "warn" : "good";
  const failure =
    call.reason &&
    facts([
      ["Reason", code(call.reason)],
      ["What happened", call.message],
      ["Remedy", call.remedy],
    ], "facts failure");
  const details = facts([
    ["Request id", code(id)],
    ["Time", time(call.at)],
    ["Request", code(`${call.method} ${call.path}`)],
    ["API", call.api],
    ["Account", accountLink(call.account)],
    ["Key", code(call.key)],
    ["Took", milliseconds(call.duration_ms)],
    ["Charged", call.charge ? money(call.charge) : "Nothing"],
  ]);
  return card("Call", [failure, details], badge(`Status ${call.status}`, tone));
}

function entryDetails({ endpoint, model, tokens, items, estimated, owed, reason }) {
  const used = Object.entries(tokens ?? {})
    .filter(([, number]) => number > 0)
    .map(([kind, number]) => `${count(number)} ${kind.replaceAll("_", " ")} tokens`);
  const extras = Object.entries(items ?? {}).map((item) => item.join(": ").replaceAll("_", " "));
  const notes = [...extras, estimated && "estimated", owed && `owed ${money(owed)}`, reason];
  return [model ?? endpoint, ...used, ...notes].filter(Boolean).join(", ") || null;
}

function reach({ calls_since: calls, failures_since: failures, entries_since: entries }) {
  const since = (at) => (at ? ["Since ", time(at)] : "None yet");
  return card("How far back this reaches", [
    facts([
      ["Successful calls", since(calls)],
      ["Failed calls", since(failures)],
      ["Ledger entries", since(entries)],
    ]),
    hint("Calls come from this node’s memory, and entries from the newest million in the ledger."),
  ]);
}
