// A customer's keys.

import { ask, button, code, command, counted, el, empty, field, heading } from "../shared/dom.js";
import { hint, paged, select, table } from "../shared/dom.js";
import { keyButtons, keyCap, keyState, lastUsed, reveal } from "../shared/keys.js";
import { settingsFields, settingsOf } from "../shared/keys.js";
import { api, get, post, site } from "./api.js";

const PAGE_ROWS = 50;

const slugOf = (id) => (id === "*" ? "All" : (site.apis.find((it) => it.id === id)?.slug ?? id));

export function keysPage() {
  const columns = [
    ["Name", (key) => key.name, "name"],
    ["Key", (key) => code(key.id)],
    ["State", keyState],
    ["APIs", (key) => key.apis.map(slugOf).join(", ")],
    ["Cap", keyCap],
    ["Last used", lastUsed],
    ["Actions", (key) => keyButtons(api, key, list.reload), "actions"],
  ];
  async function fetchPage(cursor) {
    const [page, account] = await Promise.all([get("/keys", { cursor, limit: PAGE_ROWS }), get("/account")]);
    creating.hidden = account.suspended || account.max_keys === 0 || site.apis.length === 0;
    return { ...page, account };
  }
  const list = paged(fetchPage, ({ keys, account }) => [
    keys.length > 0
      ? table(columns, keys.toSorted((a, b) => a.revoked - b.revoked))
      : empty("No keys yet."),
    hint(
      account.max_keys > 0
        ? `You may have ${counted(account.max_keys, "key")}, not counting revoked ones.`
        : `Your keys are issued by ${site.name}.`,
    ),
  ]);
  const creating = button("Create key", async () => (await create()) && list.reload(), {
    class: "primary",
    hidden: true,
  });
  return [heading("Keys", creating), el("section", { class: "card" }, list.node)];
}

async function create() {
  const choices = [["", "All on the price list"], ...site.apis.map((it) => [it.id, it.slug])];
  const made = await ask({
    title: "Create a key",
    fields: [settingsFields(), site.apis.length > 1 && field("APIs", select("api", choices))],
    label: "Create",
    submit: (values) => post("/keys", { ...settingsOf(values), apis: values.api ? [values.api] : null }),
  });
  if (!made) return;
  const example = site.apis.find((it) => it.curl && made.apis.includes(it.id));
  const line = example && command(`KEY=${made.key}\n${example.curl}`, "Copy the command");
  return reveal(made, line && [hint("Try it in a terminal:"), line]);
}
