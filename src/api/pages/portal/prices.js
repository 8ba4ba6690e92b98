// What is for sale, what it costs, and how to call it.

import { card, code, command, count, counted, el, empty, heading, hint, link, table } from "../shared/dom.js";
import { isZero, money, percent } from "../shared/money.js";
import { tiersInWords } from "../shared/plans.js";
import { site, visitor } from "./api.js";

/** A model's further prices. Each is shown only if it differs from the one that it defaults to. */
const TOKEN_PRICES = [
  ["cached_input_price", "input_price", "cached input"],
  ["cache_write_price", "input_price", "cache write"],
  ["cache_write_1h_price", "cache_write_price", "one-hour cache write"],
  ["audio_input_price", "input_price", "audio input"],
  ["audio_output_price", "output_price", "audio output"],
];

const priced = (amount) => (isZero(amount) ? "Free" : money(amount));

export function pricesPage() {
  if (site.apis.length === 0) return [heading("Prices"), empty("Nothing is on sale here yet.")];
  const keys = link("#/keys", visitor.account ? "one of your keys" : "a key, which you get once you sign in");
  return [
    heading("Prices"),
    el("p", {}, "Calls are paid from your balance. In each command, ", code("$KEY"), " is ", keys, "."),
    site.plans.length > 0 && card("Plans", planTable(site.plans)),
    site.apis.map(offer),
  ];
}

const offer = (api) =>
  card(api.slug, [
    api.description && el("p", {}, api.description),
    api.models.length > 0 && [modelTable(api.models), hint("Tokens are priced by the million.")],
    api.prices.length > 0 && priceTable(api),
    api.curl && command(api.curl, `Copy the command for ${api.slug}`),
    api.agent_url && [hint("An agent needs only this URL, and then sends you here to agree:"), command(api.agent_url, `Copy the URL of ${api.slug}`)],
  ]);

function planTable(plans) {
  const counting = (meter) => site.apis.filter((api) => api.meter === meter).map((api) => api.slug);
  const included = (plan) => [
    ...Object.entries(plan.tiers)
      .filter(([meter]) => counting(meter).length > 0)
      .map(([meter, tiers]) => `Units of ${counting(meter).join(" and ")}: ${tiersInWords(tiers, plan.overage)}.`),
    !isZero(plan.credit) && `${money(plan.credit)} of credit.`,
    !isZero(plan.discount) && `${percent(plan.discount)} off list prices.`,
  ];
  const columns = [
    ["Plan", (plan) => plan.name],
    ["In each period", (plan) => included(plan).filter(Boolean).join(" ")],
    ["Period", (plan) => `A ${plan.period}`],
    ["Fee", (plan) => priced(plan.fee), "number"],
  ];
  return table(columns, plans);
}

function priceTable({ prices, models }) {
  function subject({ per, name, endpoint }) {
    const when = endpoint?.when.map((it, index) => [index > 0 ? " and " : " with ", code(it), it[0] === "/" && " in its JSON"]);
    const call = endpoint?.methods.join(" or ") || "call";
    if (name) return [per === "call" ? `A ${call} to ` : `The ${per} `, code(name), when];
    const other = prices.some((line) => line.per === per && line.name) ? "other " : "";
    return `Any ${other}${per}${models.length > 0 ? ", on top of its tokens" : ""}`;
  }
  function units({ endpoint }) {
    if (endpoint?.units_reported) return `As many as it returns; ${count(endpoint.units)} are held meanwhile`;
    return endpoint?.units > 1 && counted(endpoint.units, "unit");
  }
  const price = (line) => [priced(line.price), line.endpoint?.units_reported && " a unit"];
  return table([["What", subject], ["Units", units], ["Price", price, "number"]], prices);
}

function modelTable(models) {
  const rows = models.flatMap((model) => [
    model,
    ...model.tiers.map((tier) => ({ ...model, ...tier, when: condition(tier) })),
  ]);
  const isByItem = (row) => isZero(row.input_price) && Object.keys(row.item_prices).length > 0;
  const perMillion = (row, price) => !(isByItem(row) && isZero(price)) && priced(price);
  const columns = [
    ["Model", (row) => [code(row.name), row.when && ` ${row.when}`]],
    ["Other prices", furtherPrices],
    ["Input", (row) => perMillion(row, row.input_price), "number"],
    ["Output", (row) => perMillion(row, row.output_price), "number"],
  ];
  return table(columns, rows);
}

const condition = ({ service_tier: tier, above_input_tokens: tokens }) =>
  [tier && `on the ${tier} tier`, tokens !== null && `above ${count(tokens)} input tokens`]
    .filter(Boolean)
    .join(", ");

function furtherPrices(row) {
  const tokens = TOKEN_PRICES.filter(([name, usual]) => row[name] !== row[usual]).map(
    ([name, , label]) => `${label} ${money(row[name])}`,
  );
  const items = Object.entries(row.item_prices).map(
    ([item, price]) => `${money(price)} per ${item.replaceAll("_", " ")}`,
  );
  return [...tokens, ...items].join(", ") || null;
}
