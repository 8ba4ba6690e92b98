// How the business and the gateway are doing, kept fresh.

import { chart, dayLabel, minuteLabel } from "../shared/charts.js";
import { badge, card, code, count, counted, el, empty, facts, fill } from "../shared/dom.js";
import { heading, hint, milliseconds, problem, table } from "../shared/dom.js";
import { money } from "../shared/money.js";
import { get } from "./api.js";

const REFRESH_MS = 3000;
const RANGES = {
  hour: { title: "Hour", step: "minute", label: minuteLabel },
  day: { title: "Day", step: "15 minutes", label: minuteLabel },
  month: { title: "Month", step: "day", label: dayLabel },
};
/** The commonest reasons get a colour each, and the rest share one. */
const REASON_TONES = ["red", "gold", "violet", "blue"];
const PERCENTILE_TONES = { p50: "teal", p95: "blue", p99: "violet" };
const HEALTH = { up: ["Up", "good"], unhealthy: ["Unhealthy", "bad"], tripped: ["Failing", "bad"] };

const sum = (numbers) => numbers.reduce((total, number) => total + number, 0);
const errorCount = (point) => sum(Object.values(point.errors));
const ranked = (errors) => Object.entries(errors).sort(([, a], [, b]) => b - a);

export function overviewPage(query, signal) {
  let range = Object.hasOwn(RANGES, query.get("range")) ? query.get("range") : "hour";
  let timer;
  let latest = 0;
  const failure = problem();
  const body = el("div", { class: "stack" }, empty("Loading…"));
  const board = dashboard();

  async function refresh() {
    const turn = ++latest;
    clearTimeout(timer);
    try {
      const [activity, { apis }] = await Promise.all([get("/activity", { range }), get("/apis")]);
      if (turn !== latest) return;
      board.update(activity, apis, RANGES[range]);
      if (!board.nodes[0].isConnected) fill(body, board.nodes);
      fill(failure);
    } catch (error) {
      if (turn !== latest) return;
      const text = `Not up to date, and trying again. ${error.message}`;
      if (failure.textContent !== text) fill(failure, text);
    }
    schedule();
  }

  function schedule() {
    if (signal.aborted) return;
    timer = setTimeout(() => (document.hidden ? schedule() : refresh()), REFRESH_MS);
  }

  signal.addEventListener("abort", () => clearTimeout(timer));
  refresh();
  const picker = rangePicker(range, (chosen) => {
    range = chosen;
    history.replaceState(null, "", `#/overview?range=${range}`);
    refresh();
  });
  return [heading("Overview", picker), failure, body];
}

function rangePicker(current, choose) {
  const options = Object.entries(RANGES).map(([range, { title }]) => {
    const state = { checked: range === current, change: () => choose(range) };
    return el("label", {}, el("input", { type: "radio", name: "range", ...state }), title);
  });
  return el("div", { class: "segments", role: "radiogroup", "aria-label": "Period" }, options);
}

/** The charts outlive a refresh, so that they keep the focus and the chosen point. */
function dashboard() {
  const plots = [
    ["Calls", chart("bars"), callsData],
    ["Revenue", chart("bars"), revenueData],
    ["Errors", chart("bars"), errorsData],
    ["Latency (ms)", chart("lines"), latencyData],
  ];
  const [totals, reasons, targets] = [el("div", {}), el("div", {}), el("div", {})];
  const note = hint();
  const nodes = [
    totals,
    el("div", { class: "columns" }, plots.map(([title, plot]) => card(title, plot.node))),
    note,
    card("Targets", targets),
    card("Errors by reason", reasons),
  ];
  function update({ total, points }, apis, { step, label }) {
    const labels = points.map((point) => label(point.at));
    for (const [, plot, data] of plots) plot.update({ labels, ...data(points, total) });
    renew(totals, headline(total));
    fill(note, `One point for each ${step}, in UTC. The last is still in progress.`);
    renew(targets, targetTable(apis));
    renew(reasons, reasonTable(total));
  }
  return { nodes, update };
}

/** Leaves alone what has not changed, so that its text can be selected and copied. */
function renew(node, content) {
  if (!content.isEqualNode(node.firstChild)) fill(node, content);
}

function headline(total) {
  const errors = errorCount(total);
  const share = errors > 0 && el("small", {}, ` ${percent(errors, total.calls)}`);
  const figures = [
    ["Calls", count(total.calls)],
    ["Revenue", money(total.revenue)],
    ["Errors", [count(errors), share]],
    ["Latency, p95", total.latency_ms ? milliseconds(total.latency_ms.p95) : "–"],
  ];
  return facts(figures, "figures");
}

const percent = (part, whole) => `${((100 * part) / Math.max(part, whole)).toFixed(1)}%`;

const callsData = (points, total) => ({
  series: [{ tone: "blue", values: points.map((point) => point.calls) }],
  describe: (index) => counted(points[index].calls, "call"),
  summary: `${counted(total.calls, "call")} in all`,
  nothing: "No calls in this period",
});

const revenueData = (points, total) => ({
  series: [{ tone: "teal", values: points.map((point) => Number(point.revenue)) }],
  describe: (index) => money(points[index].revenue),
  summary: `Revenue of ${money(total.revenue)} in all`,
  nothing: "No charges in this period",
});

function errorsData(points, total) {
  const reasons = ranked(total.errors).map(([reason]) => reason);
  const seriesOf = (name, tone, members) => ({
    name,
    tone,
    values: points.map((point) => sum(members.map((reason) => point.errors[reason] ?? 0))),
  });
  const rest = reasons.splice(REASON_TONES.length);
  const series = reasons.map((reason, rank) => seriesOf(reason, REASON_TONES[rank], [reason]));
  if (rest.length > 0) series.push(seriesOf("other", "grey", rest));
  return {
    series,
    describe: (index) =>
      series
        .filter(({ values }) => values[index] > 0)
        .map(({ name, values }) => `${count(values[index])} ${name}`)
        .join(", ") || "no errors",
    summary: `${counted(errorCount(total), "error")} in all`,
    nothing: "No errors in this period",
  };
}

function latencyData(points, total) {
  const inWords = ({ latency_ms: latency }) =>
    latency
      ? Object.keys(PERCENTILE_TONES).map((it) => `${it} ${milliseconds(latency[it])}`).join(", ")
      : "no calls";
  return {
    series: Object.entries(PERCENTILE_TONES).map(([name, tone]) => ({
      name,
      tone,
      values: points.map((point) => point.latency_ms?.[name] ?? null),
    })),
    describe: (index) => inWords(points[index]),
    summary: `Latency: ${inWords(total)}`,
    nothing: "No calls in this period",
  };
}

function targetTable(apis) {
  if (apis.length === 0) return empty("No APIs yet. Add one to the configuration, and reload it.");
  const rows = apis.flatMap(({ slug, targets }) =>
    targets.length > 0 ? targets.map((target) => ({ slug, ...target })) : [{ slug }],
  );
  const breaker = ({ state }) => state && (state === "tripped" ? badge("Open", "bad") : "Closed");
  const columns = [
    ["API", (row) => row.slug],
    ["Target", (row) => code(row.url) ?? "None"],
    ["Address", (row) => code(row.address)],
    ["Health", ({ state }) => state && badge(...(HEALTH[state] ?? [state, "warn"]))],
    ["Breaker", breaker],
  ];
  return table(columns, rows);
}

function reasonTable(total) {
  const rows = ranked(total.errors);
  if (rows.length === 0) return empty("No call was refused or failed in this period.");
  const columns = [
    ["Reason", ([reason]) => code(reason)],
    ["Calls", ([, calls]) => count(calls), "number"],
    ["Of all calls", ([, calls]) => percent(calls, total.calls), "number"],
  ];
  return table(columns, rows);
}
