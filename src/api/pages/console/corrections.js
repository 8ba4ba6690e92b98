// Correcting a balance. Each function resolves to the new entry with the balance and what is owed,
// or to undefined if its dialog was dismissed.

import { ask, el, field, input, notify } from "../shared/dom.js";
import { inCurrency, money } from "../shared/money.js";
import { postingOnce, settings } from "./api.js";

async function correct(route, { title, text, label, fields }) {
  const send = postingOnce(route);
  const readers = settings.portal_url ? "the ledger, which the customer can read" : "the ledger";
  const reason = field(`Reason, for ${readers}`, input("reason", { required: true, maxlength: 500 }));
  const posted = await ask({ title, label, fields: [el("p", {}, text), fields, reason], submit: send });
  if (posted) notify(`Done. The balance is ${money(posted.balance)}.`);
  return posted;
}

export function adjust(account, route) {
  const amount = input("amount", {
    required: true,
    pattern: String.raw`\s*[\-+]?\d+(\.\d+)?\s*`,
    title: "An amount such as -495 or 0.50",
  });
  return correct(`${route}/adjustments`, {
    title: `Adjust the balance of ${account.id}`,
    text: `The balance is ${money(account.balance)}. A negative amount takes money from it.`,
    fields: field(inCurrency("Amount"), amount),
    label: "Adjust",
  });
}

export const forgive = (account, route) =>
  correct(`${route}/forgive`, {
    title: `Forgive what ${account.id} owes?`,
    text: `It owes ${money(account.owed)}, which its next credits would pay first.`,
    label: "Forgive",
  });

export const refund = (entry) =>
  correct(`/entries/${entry.id}/refund`, {
    title: `Refund charge ${entry.id}?`,
    text: "The account gets back what this charge took, and no longer owes anything for it.",
    label: "Refund",
  });
