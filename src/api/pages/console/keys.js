// An account's keys.

import { ask, badge, button, card, code, empty, field, input, notify } from "../shared/dom.js";
import { paged, select, table, time } from "../shared/dom.js";
import { path } from "../shared/http.js";
import { keyButtons, keyState, lastUsed, reveal } from "../shared/keys.js";
import { api, get, post } from "./api.js";

const PAGE_ROWS = 10;
const EVERY_API = "*";

export function keysCard(account) {
  const actions = (key) => keyButtons(api, key, list.reload, key.frozen ? { Thaw: thaw } : {});
  const columns = [
    ["Key", (key) => [code(key.id), key.signing && [" ", badge("Signing", "plain")]]],
    ["Name", (key) => key.name, "name"],
    ["State", keyState],
    ["User", (key) => key.user],
    ["APIs", (key) => (key.apis.includes(EVERY_API) ? "All" : key.apis.join(", "))],
    ["Last used", lastUsed],
    ["Expires", (key) => (key.expires_at ? time(key.expires_at) : "Never")],
    ["Actions", actions, "actions"],
  ];
  const list = paged(
    (cursor) => get("/keys", { account, cursor, limit: PAGE_ROWS }),
    ({ keys }) => (keys.length > 0 ? table(columns, keys) : empty("No keys yet. Issue the first.")),
  );
  const issuing = button("Issue key", async () => (await issue(account)) && list.reload());
  return card("Keys", list.node, issuing);
}

async function issue(account) {
  const { apis } = await get("/apis");
  const choices = [[EVERY_API, "All APIs"], ...apis.map((api) => [api.id, api.slug])];
  const issued = await ask({
    title: `Issue a key to ${account}`,
    fields: [
      field("API", select("api", choices)),
      field("Name (optional)", input("name", { maxlength: 64 })),
      field("User (optional)", input("user")),
      field("Plan (optional)", input("plan")),
      field("Expires at the start of this UTC day (optional)", input("expiry", { type: "date" })),
      field("Must sign its requests", input("signing", { type: "checkbox" })),
    ],
    label: "Issue",
    submit: ({ api, name, user, plan, expiry, signing }) =>
      post("/keys", {
        account,
        apis: [api],
        name: name || undefined,
        user: user || undefined,
        plan: plan || undefined,
        expires_at: expiry ? `${expiry}T00:00:00Z` : undefined,
        signing: Boolean(signing),
      }),
  });
  return issued && reveal(issued);
}

async function thaw(_api, key) {
  const thawed = await post(path`/keys/${key.id}/thaw`);
  notify(`${key.id} works again.`);
  return thawed;
}
