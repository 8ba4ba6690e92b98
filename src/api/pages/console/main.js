// Signing in, and choosing the page that the address names.

import { accountPage } from "./account.js";
import { accountsPage } from "./accounts.js";
import { isSignedIn, session, signIn, signOut } from "./api.js";
import { code, el, empty, field, fill, form, heading, hint, input, link, problem } from "../shared/dom.js";
import { overviewPage } from "./overview.js";
import { supportPage } from "./support.js";

const main = document.querySelector("main");
const nav = document.querySelector("nav");
const signOutButton = document.getElementById("sign-out");

/** Aborted when the page is left, which stops its timers. */
let visit = new AbortController();

/** An address is `#/section/id?query`. */
function parseAddress() {
  const [, section, id, query] = location.hash.match(/^#?\/?([^/?]*)\/?([^?]*)(.*)$/);
  try {
    return {
      section: section || "overview",
      id: decodeURIComponent(id),
      query: new URLSearchParams(query),
    };
  } catch {
    return { section: null };
  }
}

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
  for (const dialog of document.querySelectorAll("dialog")) dialog.close();

  const address = parseAddress();
  nav.hidden = signOutButton.hidden = !isSignedIn();
  for (const item of nav.children) {
    item.ariaCurrent = item.hash === `#/${address.section}` ? "page" : null;
  }
  fill(main, isSignedIn() ? pageAt(address, visit.signal) : signInPage(signInReason));

  const title = main.querySelector("h1");
  document.title = `${title.textContent} · Tollgate`;
  (main.querySelector("[autofocus]") ?? title).focus();
  scrollTo(0, 0);
}

signOutButton.addEventListener("click", () => {
  signOut();
  show();
});
session.addEventListener("refused", () => show("The admin token has changed. Sign in again."));
addEventListener("hashchange", () => show());
show();
