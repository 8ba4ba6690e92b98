// A customer's balance, spend and limits.

import { button, card, code, el, facts, heading, hint, problem, region } from "../shared/dom.js";
import { isZero, money, percent } from "../shared/money.js";
import { periodCard } from "../shared/plans.js";
import { SPEND_DAYS, limitTable, spendChart, spendTable } from "../shared/statement.js";
import { get, getAll, site, visitor } from "./api.js";
import { signOut } from "./sign-in.js";

export const canTopUp = (account) => site.top_ups && !account.has_vault && !account.suspended;

export const standing = (account) => [
  el("p", { class: "figure", id: "balance" }, money(account.balance)),
  !isZero(account.owed) &&
    problem(`You owe ${money(account.owed)}, which your next top-up pays first.`),
  account.suspended && problem(`This account is suspended. Ask ${site.name} why.`),
];

export function overviewPage() {
  const page = region(async () => {
    const [account, usage, { limits }] = await Promise.all([
      get("/account"),
      getAll("/usage", "usage"),
      get("/limits"),
    ]);
    const details = facts([
      ["Account", code(account.id)],
      ["Email", visitor.email],
      ["Plan", account.plan],
      ["Discount", account.discount && `${percent(account.discount)} off list prices`],
      ["Credit limit", account.credit_limit && money(account.credit_limit)],
    ]);
    const topUp = canTopUp(account) && el("a", { href: "#/billing", class: "button primary" }, "Top up");
    const lost = hint("If you have lost a device, end every session of this account.");
    return [
      el(
        "div",
        { class: "columns" },
        card("Balance", [standing(account), details], topUp),
        card(`Spend, last ${SPEND_DAYS} days`, spendChart(usage)),
      ),
      periodCard(account),
      card("Spend by API and model", spendTable(usage)),
      card("Limits", limitTable(limits)),
      card("Sessions", lost, button("Sign out everywhere", () => signOut(true))),
    ];
  });
  return [heading("Overview"), page.node];
}
