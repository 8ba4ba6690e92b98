// Topping up, past payments and the ledger.

import { badge, button, card, code, el, empty, field, form, heading } from "../shared/dom.js";
import { fill, hint, link, paged, region, table } from "../shared/dom.js";
import { amountInput, inCurrency, money } from "../shared/money.js";
import { ledgerColumns, paymentTable } from "../shared/statement.js";
import { get, paymentState, postingOnce, site, visitor } from "./api.js";
import { canTopUp, standing } from "./overview.js";

const PAYMENT_ROWS = 5;
const LEDGER_ROWS = 20;
const RECHECK_MS = 5000;

/** What someone reads on coming back from the checkout, by the payment's state. */
const OUTCOMES = new Map([
  ["paid", ["Payment received", "Thank you. The credit is on your account."]],
  ["pending", ["Payment on its way", "Your account is credited as soon as the money arrives."]],
  ["open", ["Payment not confirmed yet", "If you have paid, your account is credited shortly."]],
  ["expired", ["Checkout expired", "You were not charged."]],
  ["failed", ["Payment failed", "The money did not arrive, and your account was not credited."]],
]);

export function billingPage() {
  let reading;
  const readAccount = () => (reading = get("/account"));
  const balance = region(async () => {
    const account = await readAccount();
    return el("div", { class: "columns" }, card("Balance", standing(account)), topUpCard(account));
  });
  const payments = paged(
    async (cursor) => ({
      ...(await get("/payments", { cursor, limit: PAYMENT_ROWS })),
      account: await reading.catch(readAccount),
    }),
    ({ payments, account }) => {
      const finishing = (it) => it.state === "open" && canTopUp(account) && link(it.url, "Pay");
      return paymentTable(payments, ["Actions", finishing, "actions"]);
    },
  );
  const ledger = paged(
    (cursor) => get("/ledger", { cursor, limit: LEDGER_ROWS }),
    ({ entries }) =>
      entries.length > 0 ? table(ledgerColumns(code), entries) : empty("No credits or charges yet."),
  );
  return [
    heading("Billing"),
    balance.node,
    site.top_ups && card("Payments", payments.node),
    card("Ledger", ledger.node, button("Export CSV", exportLedger)),
  ];
}

async function exportLedger() {
  // A download would fail in silence if the session had ended.
  await get("/account");
  el("a", { href: "/api/ledger.csv", download: "ledger.csv" }).click();
}

function topUpCard(account) {
  if (!canTopUp(account)) return card("Top up", hint(`To add credit, ask ${site.name}.`));
  const { min_amount: least, max_amount: most, live } = site.top_ups;
  const order = postingOnce("/top-ups");
  const paying = form({
    fields: field(inCurrency("Amount"), amountInput("amount", { required: true })),
    label: "Continue to payment",
    className: "inline",
    submit: async ({ amount }) => location.assign((await order({ amount })).url),
  });
  const range = `From ${money(least)} to ${money(most)}`;
  const terms = hint(range, ", for the account ", code(account.id), ".");
  return card("Top up", [paying, terms], !live && badge("Test mode: no real money", "warn"));
}

export function paymentPage(id) {
  const title = heading("Payment");
  const outcome = region(async () => {
    const state = await paymentState(id);
    const [headline, text] = OUTCOMES.get(state);
    const account = visitor.account && (await get("/account"));
    fill(title.firstChild, headline);
    if (state === "open" || state === "pending") {
      setTimeout(() => title.isConnected && outcome.reload(), RECHECK_MS);
    }
    return [el("p", {}, text), account && [hint("Your balance"), standing(account)]];
  });
  const toKeys = el("a", { href: "#/keys", class: "button primary" }, "Go to your keys");
  const onwards = visitor.account
    ? el("div", { class: "buttons" }, link("#/billing", "Billing"), toKeys)
    : hint("You can close this page.");
  return el("div", { class: "card sign-in" }, title, outcome.node, onwards);
}
