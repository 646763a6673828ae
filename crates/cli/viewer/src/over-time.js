// Each large lock's waiting over time, as a chart with its stalls marked.

import { described, element, fill } from "./dom.js";
import { duration, plural, truncated, whereabouts } from "./format.js";
/** @import { Host } from "./main.js" */

const MOST_TICKS = 10;

/**
 * @param {string} tag
 * @param {Record<string, string | number>} attributes
 * @param {...(Node | string)} children
 */
function shape(tag, attributes, ...children) {
  const made = described(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes);
  fill(made, ...children);
  return made;
}

/**
 * An instant, as `--from` and `--to` take it.
 * @param {number} ns
 */
const instant = (ns) => `${Number((ns / 1e9).toFixed(6))}s`;

/**
 * Where an instant is, in percent of the chart's width.
 * @param {Series} series
 * @param {number} ns
 */
const across = ({ start_ns, end_ns }, ns) =>
  Math.min(100, Math.max(0, (100 * (ns - start_ns)) / (end_ns - start_ns)));

/** @param {Series} series */
function buckets({ start_ns, end_ns, bucket_ns, wait_ns }) {
  return wait_ns.map((ns, index) => {
    const from = start_ns + index * bucket_ns;
    const to = Math.min(from + bucket_ns, end_ns);
    // A sliver at the end would make one wait look like a peak.
    return { from, to, ns, waiters: ns / Math.max(to - from, bucket_ns / 2) };
  });
}

/** @param {Series} series */
function timeAxis(series) {
  const least = (series.end_ns - series.start_ns) / MOST_TICKS;
  const power = 10 ** Math.floor(Math.log10(least));
  const step = power * ([1, 2, 5].find((factor) => factor * power >= least) ?? 10);
  const axis = element("div", "axis aside");
  for (let at = Math.ceil(series.start_ns / step) * step; across(series, at) < 96; at += step) {
    const tick = element("span", "", instant(at));
    tick.style.left = `${across(series, at)}%`;
    axis.append(tick);
  }
  return axis;
}

/**
 * @param {Series} series
 * @param {{ from: number, to: number, height: number }} box its height is a fraction
 * @param {string} className
 * @param {string} hint
 */
function bar(series, { from, to, height }, className, hint) {
  const x = across(series, from);
  const width = Math.max(across(series, to) - x, 0.1);
  const box = { class: className, x, width, y: 1 - height, height };
  return shape("rect", box, shape("title", {}, hint));
}

/** @param {Stall} stall */
function stallText({ length_ns, from_ns, holder, waiters }) {
  const who = holder ? `held by ${truncated(holder.function, 80)} ${whereabouts(holder)}` : "";
  const at = instant(from_ns - (from_ns % 1e6));
  const parts = [`Stall of ${duration(length_ns)} at ${at}`, who, plural(waiters, "waiter")];
  return parts.filter(Boolean).join(", ");
}

/**
 * @param {LockRow} lock
 * @param {Series} series
 */
function chart(lock, series) {
  const all = buckets(series);
  const peak = Math.max(...all.map(({ waiters }) => waiters));
  const bars = all
    .filter(({ ns }) => ns > 0)
    .map(({ from, to, ns, waiters }) => {
      const hint = `${instant(from)} to ${instant(to)}: ${duration(ns)} of waiting`;
      return bar(series, { from, to, height: waiters / peak }, "waiting", hint);
    });
  const stalls = lock.stalls.map((stall) =>
    bar(series, { from: stall.from_ns, to: stall.to_ns, height: 1 }, "stall", stallText(stall)),
  );
  const about = `${lock.wait_estimated ? "about " : ""}${duration(lock.wait_ns)} of waiting · at the peak, a mean of ${peak.toPrecision(2)} waiters`;
  const frame = { viewBox: "0 0 100 1", preserveAspectRatio: "none", role: "img" };
  return element(
    "section",
    "chart",
    element("h2", "", element("code", "", lock.name), " ", element("span", "aside", about)),
    shape("svg", { ...frame, "aria-label": about }, ...bars, ...stalls),
    timeAxis(series),
    ...lock.stalls.map((stall) => element("p", "warning", stallText(stall))),
  );
}

export class OverTimeView {
  keys = "Point at a bar for its time";
  hasNoSource = true;

  /** @param {Host} host */
  constructor({ model }) {
    this.model = model;
    this.element = described(element("div", "charts"), { tabindex: 0 });
    this.focused = this.element;
  }

  refresh() {
    const { model } = this;
    const charts = model.data.locks.flatMap((lock) =>
      lock.over_time && model.finds(lock.name) ? [chart(lock, lock.over_time)] : [],
    );
    const why = model.data.locks.some((lock) => lock.over_time)
      ? "No lock matches the search."
      : "No waiting over time: there was none, the filters chose only some, or the profile is old.";
    fill(this.element, ...charts, charts.length === 0 && element("p", "aside", why));
  }

  reveal() {
    this.refresh();
  }
}
