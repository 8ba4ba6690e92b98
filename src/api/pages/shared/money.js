// Amounts, which stay decimal strings so that they are exact.

import { input } from "./dom.js";

let label = null;

export function useCurrency(currency) {
  label = currency;
}

/** An amount with its currency, if there is one. */
export function money(amount, currency = label) {
  if (!currency) return amount;
  return `${hasDecimals(currency) ? amount : amount.replace(/\.00$/, "")}\u00a0${currency}`;
}

function hasDecimals(currency) {
  if (currency.length !== 3) return true;
  const format = new Intl.NumberFormat("en-US", { style: "currency", currency });
  return format.resolvedOptions().maximumFractionDigits > 0;
}

/** A field's label, with the currency. */
export const inCurrency = (text) => (label ? `${text} (${label})` : text);

export const isZero = (amount) => amount === "0.00";

/** A discount such as "0.20", as "20%". */
export const percent = (fraction) =>
  Number(fraction).toLocaleString("en-US", { style: "percent", maximumFractionDigits: 5 });

export const amountInput = (name, attributes) =>
  input(name, {
    inputmode: "decimal",
    pattern: String.raw`\s*\d+(\.\d+)?\s*`,
    title: "A number such as 25, with no currency sign and no separator for thousands",
    // Some phones' keypads have only a comma. `1,000` could mean two things, and is left to fail.
    change: ({ target }) => (target.value = target.value.replace(/^(\d+),(\d\d?)$/, "$1.$2")),
    ...attributes,
  });

/** Adds decimal strings exactly. The sum is never less than zero. */
export function sumMoney(amounts) {
  const parts = amounts.map((amount) => amount.split("."));
  const places = parts.reduce((most, [, fraction = ""]) => Math.max(most, fraction.length), 2);
  const units = parts.map(([whole, fraction = ""]) => BigInt(whole + fraction.padEnd(places, "0")));
  const sum = units.reduce((a, b) => a + b, 0n);
  const digits = String(sum > 0n ? sum : 0n).padStart(places + 1, "0");
  const fraction = digits.slice(-places).replace(/0+$/, "").padEnd(2, "0");
  return `${digits.slice(0, -places)}.${fraction}`;
}
