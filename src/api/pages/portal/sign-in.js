// Signing in by a link or at the identity provider, and signing out.

import { el, form, heading, hint, problem } from "../shared/dom.js";
import { isZero, money } from "../shared/money.js";
import { parseAddress } from "../shared/router.js";
import { post, session, site } from "./api.js";

const CALLBACK_PATH = "/sign-in/callback";
/** The page that someone wanted before they left for the identity provider. */
const WANTED_ITEM = "tollgate.wanted";
/** An agent's request that waits. It is kept for all tabs, since a link from the seller opens another. */
const CONSENT_ITEM = "tollgate.consent";
const CONSENT_MILLISECONDS = 3_600_000;

export const isSigningIn = () =>
  location.pathname === CALLBACK_PATH || parseAddress().section === "link";

/** Spends the code in the address, if there is one, and first takes it out of the history. */
export async function finishSignIn() {
  if (!isSigningIn()) return;
  const [{ section, id }, query] = [parseAddress(), new URLSearchParams(location.search)];
  history.replaceState(null, "", `/${takeConsent() ?? sessionStorage.getItem(WANTED_ITEM) ?? "#/overview"}`);
  sessionStorage.removeItem(WANTED_ITEM);
  if (section === "link") await post("/sign-in/link", { code: id });
  else if (!query.has("code")) throw new Error("The sign-in was cancelled or refused.");
  else await post("/sign-in/oidc/finish", { code: query.get("code"), state: query.get("state") ?? "" });
}

function takeConsent() {
  const { hash, at } = JSON.parse(localStorage.getItem(CONSENT_ITEM)) ?? {};
  localStorage.removeItem(CONSENT_ITEM);
  return Date.now() - at < CONSENT_MILLISECONDS ? hash : null;
}

async function leaveForProvider() {
  const { url } = await post("/sign-in/oidc");
  if (/^#\/(keys|billing)$/.test(location.hash)) sessionStorage.setItem(WANTED_ITEM, location.hash);
  location.assign(url);
}

export function signInPage(trouble) {
  if (parseAddress().section === "consent") {
    localStorage.setItem(CONSENT_ITEM, JSON.stringify({ hash: location.hash, at: Date.now() }));
  }
  const trial = site.signup && !isZero(site.signup.trial_credit);
  const welcome = trial ? `, with ${money(site.signup.trial_credit)} to try it.` : ".";
  const ways = site.oidc
    ? [
        site.signup && el("p", {}, `If you are new, this opens your account${welcome}`),
        form({ label: "Continue to sign in", submit: leaveForProvider }),
      ]
    : hint(`You sign in here with a link from ${site.name}. Each link works once.`);
  return el("div", { class: "card sign-in" }, heading("Sign in"), trouble && problem(trouble), ways);
}

export async function signOut(everywhere) {
  await post("/sign-out", { everywhere });
  history.replaceState(null, "", "#/prices");
  session.dispatchEvent(new Event("changed"));
}
