// Who made whom wait: a lock's holders on one side, its waiters on the other.

import { nameCell } from "./columns.js";
import { button, described, element } from "./dom.js";
import { duration, percent, plural, whereabouts } from "./format.js";
/** @import { Host } from "./main.js" */

const ENTRY_PIXELS = 26;
const MOST_ENTRIES = 7;
const SVG = "http://www.w3.org/2000/svg";

/**
 * @typedef {object} Entry
 * @property {number} ns
 * @property {string} name
 * @property {string} aside
 * @property {string} look
 * @property {() => void} open
 */

/**
 * @param {Host} host
 * @param {LockRow} lock
 * @param {"blame" | "wait"} metric
 * @returns {Entry[]}
 */
function entriesOf({ model, showSource, showTree }, lock, metric) {
  const sites = metric === "blame" ? lock.holders : lock.waiters;
  const entries = sites.map((site) => {
    const place = model.renamed(site);
    const whole = site.acquired && whereabouts(site.acquired, site);
    return {
      ns: site.blame_ns ?? site.wait_ns ?? 0,
      name: place.function,
      aside: whole?.endsWith(`-${site.line}`) ? whole : whereabouts(site),
      look: metric,
      open: () => showSource(place),
    };
  });
  const rest = entries.length > MOST_ENTRIES ? entries.splice(MOST_ENTRIES - 1) : [];
  entries.push({
    ns: rest.reduce((sum, { ns }) => sum + ns, 0),
    name: `… ${plural(rest.length, metric === "blame" ? "more holder" : "more waiter")}`,
    aside: "",
    look: metric,
    open: () => showTree(lock.name, metric),
  });
  /** @type {(name: string, ns: number) => Entry} */
  const marker = (name, ns) => {
    const open = () => showSource({ function: name, module: null, file: null, line: null });
    return { ns, name, aside: "", look: "marker", open };
  };
  const markers = [
    marker("[hand-off]", lock.handoff_ns),
    marker("[unattributed]", lock.unattributed_ns),
  ];
  return [...entries, ...(metric === "blame" ? markers : [])].filter(({ ns }) => ns > 0);
}

/**
 * A band from each entry to the lock, as thick there as its part of the waiting.
 * @param {Entry[][]} sides
 * @param {number} total
 */
function bands(sides, total) {
  const height = ENTRY_PIXELS * Math.max(...sides.map((side) => side.length));
  const picture = document.createElementNS(SVG, "svg");
  described(picture, {
    viewBox: `0 0 100 ${height}`,
    height,
    preserveAspectRatio: "none",
    "aria-hidden": true,
  });
  const add = (/** @type {string} */ look, /** @type {string} */ d) =>
    picture.append(described(document.createElementNS(SVG, "path"), { class: look, d }));
  sides.forEach((entries, side) => {
    const [outer, bend, inner] = side === 0 ? [0, 24, 48] : [100, 76, 52];
    let top = 0;
    entries.forEach(({ ns, look }, index) => {
      const share = Math.min(ns / total, 1);
      const half = Math.max(share * (ENTRY_PIXELS - 2), 1) / 2;
      const [middle, bottom] = [(index + 0.5) * ENTRY_PIXELS, top + share * height];
      const over = `M${outer},${middle - half} C${bend},${middle - half} ${bend},${top} ${inner},${top}`;
      const back = `V${bottom} C${bend},${bottom} ${bend},${middle + half} ${outer},${middle + half}Z`;
      add(look, over + back);
      top = bottom;
    });
  });
  add("lock", `M48,0 H52 V${height} H48Z`);
  return picture;
}

/**
 * @param {Host} host
 * @param {LockRow} lock
 */
export function flow(host, lock) {
  if (lock.wait_ns === 0) return element("p", "empty", "No thread waited for this lock.");
  const metrics = /** @type {const} */ (["blame", "wait"]);
  const sides = metrics.map((metric) => entriesOf(host, lock, metric));
  const [left, right] = metrics.map((metric) =>
    element(
      "h2",
      "",
      metric === "blame" ? "These holders…" : "…made these wait",
      button(
        "link",
        () => host.showTree(lock.name, metric),
        metric === "blame" ? "holders' contexts" : "waiters' contexts",
      ),
    ),
  );
  const [holders, waiters] = sides.map((entries, side) => {
    const rows = entries.map(({ ns, name, aside, look, open }) => {
      const figures = element(
        "span",
        "figures",
        duration(ns),
        element("span", "share", percent(ns / lock.wait_ns)),
      );
      return button("entry text", open, figures, ...nameCell(name, aside, look));
    });
    return described(element("div", "", ...rows), {
      role: "group",
      "aria-label": ["Holders", "Waiters"][side],
    });
  });
  const middle = element("h2", "text", ...nameCell(lock.name));
  const { advice } = lock;
  const words =
    advice && element("p", "", `Advice (${advice.symptom}): ${advice.evidence}. ${advice.remedy}.`);
  return element(
    "div",
    "flow",
    left,
    middle,
    right,
    holders,
    bands(sides, lock.wait_ns),
    waiters,
    words,
  );
}
