// The parts that pages are built from. A string only ever becomes a text node, never markup.

const NOTICE_MS = 6000;

/** An attribute whose value is a function is a listener: `{ click: () => ... }`. */
export const el = (tag, attributes, ...children) =>
  build(document.createElement(tag), attributes, children);

export const svg = (tag, attributes, ...children) =>
  build(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

const isPresent = (value) => value !== null && value !== undefined && value !== false;

function build(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") node.addEventListener(name, value);
    else if (isPresent(value)) node.setAttribute(name, value === true ? "" : value);
  }
  return fill(node, children);
}

/** Replaces a node's children. Arrays are flattened; null, undefined and false are left out. */
export function fill(node, ...children) {
  node.replaceChildren(...children.flat(Infinity).filter(isPresent));
  return node;
}

// Text

export const count = (number) => number.toLocaleString("en-US");

export const counted = (number, noun) => `${count(number)} ${noun}${number === 1 ? "" : "s"}`;

export const milliseconds = (ms) =>
  `${ms.toLocaleString("en-US", { maximumFractionDigits: ms < 10 ? 2 : 0 })} ms`;

/** In UTC, as are the ledger's days and the logs. */
export const time = (at) =>
  el("time", { datetime: at }, `${at.slice(0, 10)} ${at.slice(11, 19)} UTC`);

export const code = (text) => text && el("code", {}, text);

export const link = (href, text) => el("a", { href }, text);

export const accountLink = (id) => id && link(`#/accounts/${encodeURIComponent(id)}`, id);

/** `tone` is "good", "warn", "bad" or "plain". */
export const badge = (text, tone) => el("span", { class: `badge ${tone}` }, text);

export const hint = (...text) => el("p", { class: "hint" }, text);

export const empty = (...text) => el("p", { class: "empty" }, text);

export const problem = (text) => el("p", { class: "problem", role: "alert" }, text);

// Layout

export const heading = (title, ...beside) =>
  el("div", { class: "heading" }, el("h1", { tabindex: -1 }, title), beside);

export function card(title, body, ...actions) {
  const head = el("div", { class: "heading" }, el("h2", {}, title), actions);
  return el("section", { class: "card", "aria-label": title }, head, body);
}

/** Pairs of name and value, less those that have no value. */
export function facts(pairs, className = "facts") {
  const fact = ([name, value]) => el("div", {}, el("dt", {}, name), el("dd", {}, value));
  return el("dl", { class: className }, pairs.filter(([, value]) => isPresent(value)).map(fact));
}

/**
 * A column is `[title, cell(row), class]`, and is left out if all its cells are empty. On a phone, each
 * cell is labelled with its title.
 */
export function table(columns, rows) {
  const shown = columns
    .map(([title, cell, kind]) => ({
      head: el("th", { scope: "col", class: kind }, title),
      cells: rows.map((row) => el("td", { class: kind, "data-title": title }, cell(row))),
    }))
    .filter(({ cells }) => cells.some((cell) => cell.textContent || cell.firstElementChild));
  return el(
    "table",
    {},
    el("thead", {}, el("tr", {}, shown.map(({ head }) => head))),
    el("tbody", {}, rows.map((_, index) => el("tr", {}, shown.map(({ cells }) => cells[index])))),
  );
}

export const meter = (value, max, label) =>
  el("progress", { value: Math.min(value, max), max: max || 1, "aria-label": label });

// Actions

let noticeTimer;

/** Says how an action ended. */
export function notify(text, tone = "good") {
  const notice = fill(document.getElementById("notice"), el("span", { class: tone }, text));
  clearTimeout(noticeTimer);
  noticeTimer = setTimeout(() => fill(notice), NOTICE_MS);
}

/** Runs one piece of work at a time. `disabled` would do so too, but would drop the focus. */
async function whileBusy(control, work, onError) {
  if (control.ariaDisabled) return;
  control.ariaDisabled = "true";
  try {
    await work();
  } catch (error) {
    onError(error);
  } finally {
    control.ariaDisabled = null;
  }
}

export function button(label, action, attributes = {}) {
  const click = () => whileBusy(node, action, (error) => notify(error.message, "bad"));
  const node = el("button", { type: "button", click, ...attributes }, label);
  return node;
}

export const input = (name, attributes = {}) =>
  el("input", { name, autocomplete: "off", spellcheck: "false", ...attributes });

export const select = (name, options) =>
  el("select", { name }, options.map(([value, text]) => el("option", { value }, text)));

export const field = (label, control) => el("label", {}, el("span", {}, label), control);

/** `submit` is given the fields' trimmed values, and what it throws is shown below them. */
export function form({ fields, label, submit, className, danger, cancel }) {
  const control = el("button", { class: danger ? "primary danger" : "primary" }, label);
  const failure = problem();
  function onSubmit(event) {
    event.preventDefault();
    const values = Array.from(new FormData(node), ([name, value]) => [name, value.trim()]);
    fill(failure);
    whileBusy(
      control,
      () => submit(Object.fromEntries(values)),
      (error) => fill(failure, error.message),
    );
  }
  const buttons = el("div", { class: "buttons" }, cancel && button("Cancel", cancel), control);
  const listeners = { submit: onSubmit, input: () => fill(failure) };
  const node = el("form", { class: className, ...listeners }, fields, buttons, failure);
  return node;
}

/** A modal form. Resolves to what `submit` returned, or to undefined if it was dismissed. */
export function ask({ title, submit, cancellable = true, ...rest }) {
  return new Promise((resolve) => {
    let outcome;
    const body = form({
      ...rest,
      cancel: cancellable && (() => dialog.close()),
      async submit(values) {
        // What is under way will happen, so its answer must not be lost to a dismissal.
        outcome = Promise.resolve(submit(values));
        await outcome;
        dialog.close();
      },
    });
    function close() {
      dialog.remove();
      resolve(outcome?.catch(() => undefined));
    }
    // The second half of the double click that opened the dialog must not also answer it.
    const click = (event) => event.detail > 1 && event.preventDefault();
    const dialog = el("dialog", { "aria-label": title, close, click }, el("h2", {}, title), body);
    document.body.append(dialog);
    dialog.showModal();
  });
}

export const inform = (title, fields, className) =>
  ask({ title, fields, className, label: "Done", cancellable: false, submit: () => true });

/** Copies the text that `choose` selects. */
function copyButton(text, choose, attributes) {
  const copy = async () => {
    choose();
    // `navigator.clipboard` is missing from pages served over plain HTTP.
    if (navigator.clipboard) await navigator.clipboard.writeText(text);
    else if (!document.execCommand("copy")) return;
    node.textContent = "Copied";
  };
  const node = button("Copy", copy, attributes);
  return node;
}

export function copyable(label, name, value) {
  const box = input(name, { value, readonly: true, class: "secret", focus: () => box.select() });
  // A second press of the Enter that made a secret must not dismiss it.
  box.addEventListener("keydown", (event) => event.key === "Enter" && event.preventDefault());
  return el("div", { class: "inline" }, field(label, box), copyButton(value, () => box.select()));
}

/** A command for a shell. */
export function command(text, label) {
  const lines = el("pre", {}, text);
  const choose = () => getSelection().selectAllChildren(lines);
  return el("div", { class: "command" }, lines, copyButton(text, choose, { "aria-label": label }));
}

// Loading

/**
 * A part of a page that shows what `render` resolves to, or why it failed. Of overlapping reloads
 * the last one wins, and the old content stays until then.
 */
export function region(render) {
  const node = el("div", { class: "region", tabindex: -1 }, empty("Loading…"));
  let latest = 0;
  async function reload() {
    const turn = ++latest;
    node.ariaBusy = "true";
    const content = await render().catch((error) =>
      el("div", { class: "empty" }, problem(error.message), button("Try again", reload)),
    );
    if (turn !== latest) return;
    keepingFocus(node, () => fill(node, content));
    node.ariaBusy = null;
  }
  reload();
  return { node, reload };
}

/** Gives the focus to the successor of the control that had it, or else to their container. */
function keepingFocus(container, change) {
  const focused = container.contains(document.activeElement) && document.activeElement;
  change();
  if (!focused) return;
  const name = (control) => control.ariaLabel ?? control.textContent;
  const controls = Array.from(container.querySelectorAll("button:enabled, a"));
  const successor = controls.find((control) => name(control) === name(focused));
  (successor ?? container).focus({ preventScroll: true });
}

/** A region over a list with cursors. `restart` returns to the first page. */
export function paged(fetchPage, render) {
  let cursors = [null];
  function turnTo(trail) {
    cursors = trail;
    return list.reload();
  }
  const list = region(async () => {
    const trail = cursors;
    const page = await fetchPage(trail.at(-1));
    const isFirst = trail.length === 1;
    const pager = el(
      "div",
      { class: "pager" },
      button("Previous", () => turnTo(trail.slice(0, -1)), { disabled: isFirst }),
      el("span", {}, `Page ${trail.length}`),
      button("Next", () => turnTo([...trail, page.next]), { disabled: !page.next }),
    );
    return [render(page), isFirst && !page.next ? null : pager];
  });
  return { ...list, restart: () => turnTo([null]) };
}
