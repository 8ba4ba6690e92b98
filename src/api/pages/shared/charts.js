// Charts over time. The plot stretches to its box; the labels are HTML, so that they do not.

import { el, fill, svg } from "./dom.js";

const HEIGHT = 100;
const BAR_WIDTH = 0.72;
const axisNumber = new Intl.NumberFormat("en-US", {
  notation: "compact",
  maximumSignificantDigits: 3,
});

/**
 * `kind` is "bars", which are stacked, or "lines". `update` takes:
 * - `labels`, one for each point;
 * - `series`, each `{ name, tone, values }`, where a null value is a gap;
 * - `describe(index)`, the point in words, for the pointer, the arrow keys and screen readers;
 * - `summary`, the whole chart in words, and `nothing`, shown if there is nothing to draw.
 */
export function chart(kind) {
  let data = null;
  let selected = null;

  const marks = svg("g", {});
  const cursor = svg("rect", { class: "cursor", height: HEIGHT });
  const plot = svg("svg", { role: "img", tabindex: 0, preserveAspectRatio: "none" }, cursor, marks);
  const scale = el("div", { class: "scale", "aria-hidden": "true" });
  const dates = el("div", { class: "dates", "aria-hidden": "true" });
  const legend = el("div", { class: "legend" });
  const blank = el("div", { class: "blank" });
  const readout = el("div", { class: "readout", role: "status" });

  function choose(index) {
    if (!data) return;
    selected = index === null ? null : Math.max(0, Math.min(data.labels.length - 1, index));
    cursor.setAttribute("x", selected ?? 0);
    cursor.setAttribute("width", selected === null ? 0 : 1);
    const text = selected === null ? "" : `${data.labels[selected]}: ${data.describe(selected)}`;
    if (readout.textContent !== text) readout.textContent = text;
  }

  function point({ clientX }) {
    const { left, width } = plot.getBoundingClientRect();
    choose(Math.floor(((clientX - left) / width) * data?.labels.length));
  }

  plot.addEventListener("pointermove", point);
  plot.addEventListener("pointerdown", point);
  plot.addEventListener("pointerleave", () => document.activeElement === plot || choose(null));
  plot.addEventListener("focus", () => choose(selected ?? Infinity));
  plot.addEventListener("blur", () => choose(null));
  plot.addEventListener("keydown", (event) => {
    const step = { ArrowLeft: -1, ArrowRight: 1, Home: -Infinity, End: Infinity }[event.key];
    if (!step) return;
    event.preventDefault();
    choose(selected + step);
  });

  function update(next) {
    data = next;
    const { labels, series, summary, nothing } = data;
    const peak = Math.max(...(kind === "bars" ? totals(series) : series.flatMap((it) => it.values)));
    const top = roundUp(peak);
    const height = (value) => (value / top) * HEIGHT;
    const span = (text) => el("span", {}, text);

    plot.setAttribute("viewBox", `0 0 ${labels.length} ${HEIGHT}`);
    plot.setAttribute("aria-label", `${summary}. The arrow keys read each point.`);
    fill(marks, grid(labels.length), (kind === "bars" ? bars : lines)(series, height));
    fill(scale, peak > 0 && [top, top / 2, 0].map(axisNumber.format).map(span));
    fill(dates, [0, Math.floor(labels.length / 2), -1].map((index) => span(labels.at(index))));
    fill(legend, series.map(({ name, tone }) => name && el("span", { class: tone }, name)));
    fill(blank, peak > 0 ? null : nothing);
    choose(selected);
  }

  return { node: el("div", { class: "chart" }, scale, plot, blank, dates, legend, readout), update };
}

const totals = (series) =>
  series[0]?.values.map((_, index) => series.reduce((sum, it) => sum + it.values[index], 0)) ?? [];

/** The next number up that is round, and whose half is round too. */
function roundUp(peak) {
  if (!(peak > 0)) return 1;
  const unit = 10 ** Math.floor(Math.log10(peak));
  return unit * ([2, 4, 6, 8].find((step) => step * unit >= peak) ?? 10);
}

const grid = (width) =>
  [0, HEIGHT / 2, HEIGHT].map((y) => svg("path", { class: "grid", d: `M0 ${y}H${width}` }));

function bars(series, height) {
  const tops = [];
  return series.map(({ tone, values }) => {
    const steps = values.map((value, index) => {
      const base = tops[index] ?? HEIGHT;
      tops[index] = base - height(value);
      const left = index + (1 - BAR_WIDTH) / 2;
      return value > 0 ? `M${left} ${base}V${tops[index]}h${BAR_WIDTH}V${base}z` : "";
    });
    return svg("path", { class: `bars ${tone}`, d: steps.join("") });
  });
}

function lines(series, height) {
  return series.map(({ tone, values }) => {
    const steps = values.map((value, index) => {
      if (value === null) return "";
      const place = `${index + 0.5} ${HEIGHT - height(value)}`;
      // A stroke of no length shows a point that has no neighbours as a dot.
      return (values[index - 1] ?? null) === null ? `M${place}h0` : `L${place}`;
    });
    return svg("path", { class: `line ${tone}`, d: steps.join("") });
  });
}

const dayFormat = new Intl.DateTimeFormat("en-GB", {
  day: "numeric",
  month: "short",
  timeZone: "UTC",
});

export const dayLabel = (at) => dayFormat.format(new Date(at));

export const minuteLabel = (at) => at.slice(11, 16);
