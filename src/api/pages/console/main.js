// Signing in, and choosing the page that the address names.

import { code, el, empty, field, form, heading, hint, input, link, problem } from "../shared/dom.js";
import { useCurrency } from "../shared/money.js";
import { parseAddress, showPage } from "../shared/router.js";
import { accountPage } from "./account.js";
import { accountsPage } from "./accounts.js";
import { isSignedIn, loadSettings, session, settings, signIn, signOut } from "./api.js";
import { overviewPage } from "./overview.js";
import { supportPage } from "./support.js";

const nav = document.querySelector("nav");
const signOutButton = document.getElementById("sign-out");

/** Aborted when the page is left, which stops its timers. */
let visit = new AbortController();

function pageAt({ section, id, query }, signal) {
  switch (section) {
    case "overview":
      return overviewPage(query, signal);
    case "accounts":
      return id ? accountPage(id) : accountsPage(query, signal);
    case "support":
      return supportPage(id);
    default:
      return [heading("No such page"), empty(link("#/overview", "Go to the overview"))];
  }
}

function signInPage(reason) {
  const token = input("token", {
    type: "password",
    autocomplete: "current-password",
    required: true,
    autofocus: true,
  });
  async function submit(values) {
    await signIn(values.token);
    show();
  }
  return el(
    "div",
    { class: "card sign-in" },
    heading("Sign in"),
    reason && problem(reason),
    form({ fields: field("Admin token", token), label: "Sign in", submit }),
    hint("It is ", code("admin.token"), " in the configuration. Only this tab keeps it."),
  );
}

function show(signInReason) {
  visit.abort();
  visit = new AbortController();
  const address = parseAddress("overview");
  useCurrency(settings.currency);
  nav.hidden = signOutButton.hidden = !isSignedIn();
  const page = isSignedIn() ? pageAt(address, visit.signal) : signInPage(signInReason);
  showPage(address.section, page, "Tollgate");
}

signOutButton.addEventListener("click", () => {
  signOut();
  show();
});
session.addEventListener("refused", () => show("The admin token has changed. Sign in again."));
addEventListener("hashchange", () => show());
// If this fails, the page's own requests say why.
if (isSignedIn()) await loadSettings().catch(() => {});
show();
