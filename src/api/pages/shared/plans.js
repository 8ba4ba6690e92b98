// Plans: what one includes, what is left of a period, and why a charge cost what it did.

import { card, code, count, counted, el, facts, hint, meter, table, time } from "./dom.js";
import { isZero, money, percent } from "./money.js";

const each = (price) => (isZero(price) ? "free" : `at ${money(price)}`);

/** Such as "4,000 free, then up to 100,000 at 0.006, then the list price". */
export function tiersInWords(tiers, overage) {
  const part = ({ up_to: end, price }, index) =>
    [end === null ? (index ? "the rest" : "all") : `${index ? "up to " : ""}${count(end)}`, each(price)].join(" ");
  const rest = tiers.at(-1).up_to !== null && (overage ? "the list price" : "no more");
  return [...tiers.map(part), rest].filter(Boolean).join(", then ");
}

/** Null for an account whose plan has no prices. */
export function periodCard({ period }) {
  if (!period) return null;
  const rows = Object.entries(period.meters).map(([name, use]) => ({
    name: [code(name), `: ${tiersInWords(use.tiers, period.overage)}`],
    used: counted(use.used, "unit"),
    left: use.included > 0 && `${count(use.remaining)} of ${count(use.included)}`,
    share: use.included > 0 && meter(use.included - use.remaining, use.included, `Use of ${name}`),
  }));
  if (period.credit) {
    const { included, remaining } = period.credit;
    const share = meter(Number(included) - Number(remaining), Number(included), "Use of the plan’s credit");
    rows.push({ name: "Plan credit", left: `${money(remaining)} of ${money(included)}`, share });
  }
  const columns = [
    ["What", (row) => row.name],
    ["Used", (row) => row.used],
    ["Left", (row) => row.left],
    ["Share used", (row) => row.share],
  ];
  const next = period.next_plan;
  const summary = facts([
    ["Plan", period.plan],
    ["Fee paid", !isZero(period.fee) && money(period.fee)],
    [next ? "Ends" : "Renews", time(period.ends_at)],
    ["Then", next && (next.plan ?? "No plan")],
  ]);
  const use = rows.length > 0 && [table(columns, rows), hint("What is included does not carry over.")];
  return card("This period", [summary, use]);
}

/** Null for one unit or one call at its list price. */
export function pricingInWords({ units, tiers = [], list_price: price, discount, plan_credit: credit, plan }) {
  const atList = units - tiers.reduce((sum, tier) => sum + tier.units, 0);
  const parts = [
    plan && el("span", {}, "plan ", code(plan)),
    units === 0 && "no units",
    ...tiers.map((tier) => `${counted(tier.units, "unit")} ${each(tier.price)} in tier ${tier.tier}`),
    price && (units ? `${counted(atList, "unit")} ${each(price)}` : `list price ${money(price)}`),
    discount && `${percent(discount)} off`,
    credit && `${money(credit)} from the plan’s credit`,
  ].filter(Boolean);
  return parts.length > 0 ? parts.map((part, index) => [index > 0 && ", ", part]) : null;
}
