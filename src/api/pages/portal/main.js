// Finding out who is here, and choosing the page that the address names.

import { button, el, empty, fill, heading, link, notify, problem } from "../shared/dom.js";
import { useCurrency } from "../shared/money.js";
import { parseAddress, showPage } from "../shared/router.js";
import { get, session, site, visitor } from "./api.js";
import { billingPage, paymentPage } from "./billing.js";
import { consentPage } from "./consent.js";
import { keysPage } from "./keys.js";
import { overviewPage } from "./overview.js";
import { pricesPage } from "./prices.js";
import { finishSignIn, isSigningIn, signInPage, signOut } from "./sign-in.js";

/** Each with its title, and whether it needs a session. */
const PAGES = new Map([
  ["overview", ["Overview", overviewPage, true]],
  ["keys", ["Keys", keysPage, true]],
  ["billing", ["Billing", billingPage, true]],
  ["prices", ["Prices", pricesPage, false]],
]);

function pageAt({ section, id }, trouble) {
  const [, page, isPrivate] = PAGES.get(section) ?? [];
  if (!visitor.account && (trouble || isPrivate || section === "sign-in" || section === "consent")) {
    return signInPage(trouble);
  }
  if (section === "sign-in") return overviewPage();
  if (section === "consent") return consentPage(id);
  if (section === "payment") return paymentPage(id);
  return page?.() ?? [heading("No such page"), empty(link("#/", "Go to the first page"))];
}

function show(trouble) {
  const address = parseAddress(visitor.account ? "overview" : "prices");
  showPage(address.section, pageAt(address, trouble), site.name);
  if (trouble && visitor.account) {
    notify(`${trouble} You are signed in as ${visitor.account}.`, "warn");
  }
}

function showHeader() {
  const open = [...PAGES].filter(([, [, , isPrivate]]) => visitor.account || !isPrivate);
  // Anyone can send a link to an account of their own, so each page says whose this is.
  const name = el("span", { class: "hint" }, visitor.email ?? visitor.account);
  const way = visitor.account
    ? [name, button("Sign out", () => signOut(false))]
    : el("a", { href: "#/sign-in", class: "button primary" }, "Sign in");
  fill(document.querySelector(".brand"), site.name);
  fill(document.querySelector("nav"), open.map(([section, [title]]) => link(`#/${section}`, title)));
  fill(document.getElementById("visitor"), way);
}

/** `trouble` says why a session has ended or could not be opened. */
async function start(trouble) {
  try {
    trouble ??= await finishSignIn().catch((error) => error.message.replace(/\.?$/, "."));
    const [latest, who] = await Promise.all([get("/site"), get("/session")]);
    Object.assign(site, latest);
    Object.assign(visitor, who);
  } catch (error) {
    const retry = button("Try again", () => start(trouble));
    const advice = el("div", { class: "empty" }, problem(error.message), retry);
    return showPage(null, [heading("Not available"), advice], "Portal");
  }
  useCurrency(site.currency);
  showHeader();
  show(trouble);
}

session.addEventListener("changed", (event) => start(event.detail ?? undefined));
addEventListener("hashchange", () => (isSigningIn() || !site.name ? start() : show()));
start();
