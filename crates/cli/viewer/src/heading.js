// The top of the page: the answer, what was run, and what a reader must be warned of.

import { byId, element, fill } from "./dom.js";
import { duration, plural, truncated, whereabouts } from "./format.js";

/** A shorter one is most likely an ordinary wait that the end of the run cut off. */
const STUCK_NS = 50e6;
const MOST_STUCK = 100;
const STUCK_FRAMES = 3;

/** @param {OpenWait} wait */
function stuck({ thread, holder, lock, wait_ns, stack }) {
  const who = (/** @type {ThreadName} */ { name, tid }) => `${name} (${tid})`;
  const path = stack
    .slice(-STUCK_FRAMES)
    .map((at) => `${truncated(at.function, 80)} ${whereabouts(at)}`);
  return element(
    "li",
    "",
    `${who(thread)} waited ${duration(wait_ns)} for ${lock}${holder ? `, held by ${who(holder)}` : ""} `,
    element("span", "aside", path.reverse().join(" ← ")),
  );
}

/** @param {Data} data */
export function writeHeading(data) {
  document.title = `${truncated(data.title ?? data.command, 80)} · lockprof`;
  byId("answer", HTMLElement).textContent = data.answer;
  const about = [
    data.title,
    truncated(data.command, 300),
    data.circumstances,
    data.filters && `only ${data.filters}`,
  ];
  byId("about", HTMLElement).textContent = about.filter(Boolean).join(" · ");
  byId("time", HTMLElement).textContent = [data.basis, ...data.chains, data.time]
    .filter(Boolean)
    .join(" ");

  const waits = data.open_waits.filter((wait) => wait.deadlocked || wait.wait_ns >= STUCK_NS);
  const deadlocked = waits.filter((wait) => wait.deadlocked).length;
  const summary = `${deadlocked > 0 ? `Deadlock of ${plural(deadlocked, "thread")}. ` : ""}${plural(waits.length, "wait")} never ended.`;
  const list = element(
    "details",
    "",
    element("summary", "warning", summary),
    element("ul", "", ...waits.slice(0, MOST_STUCK).map(stuck)),
  );
  list.open = deadlocked > 0;
  const warnings = data.warnings.map((warning) => element("p", "warning", `Warning: ${warning}`));
  const stall = data.stall !== null && element("p", "warning", data.stall);
  fill(byId("warnings", HTMLElement), stall, waits.length > 0 && list, ...warnings);
}
