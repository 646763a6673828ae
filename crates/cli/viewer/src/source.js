// The pane that shows the selected function's lines, with their times.

import { MEANINGS, timeColumn } from "./columns.js";
import { element, fill } from "./dom.js";
import { baseName } from "./format.js";
import { Grid } from "./grid.js";
/** @import { Model } from "./model.js" */

/**
 * @typedef {object} Line
 * @property {number} number
 * @property {string} text
 * @property {number[] | undefined} times
 * @property {boolean} followsGap
 * @property {boolean} isInSection
 */

export class SourcePane {
  /**
   * @param {Model} model
   * @param {HTMLElement} pane
   */
  constructor(model, pane) {
    this.model = model;
    this.heading = element("div", "heading");
    /** @type {Grid<Line>} */
    this.grid = new Grid("Source", "grid", {
      decorate(row, { followsGap, isInSection }) {
        row.classList.toggle("after-gap", followsGap);
        row.classList.toggle("in-section", isInSection);
      },
    });
    fill(pane, this.heading, this.grid.element);
    /** The file and the choices that the rows are of. */
    this.listed = "";
  }

  /**
   * Each line's time, callees included and recursion counted once.
   * @param {string} path
   */
  times(path) {
    const { data, frames, ends, inclusive } = this.model;
    const file = data.files.indexOf(path);
    /** @type {Map<number, { times: number[], covered: number }>} */
    const lines = new Map();
    for (let context = 0; context < frames.length && file >= 0; context++) {
      const frame = data.frames[frames[context]];
      if (frame[1] !== file) continue;
      const line = lines.get(frame[2]) ?? { times: inclusive.map(() => 0), covered: 0 };
      lines.set(frame[2], line);
      if (context < line.covered) continue;
      line.covered = ends[context];
      inclusive.forEach((values, metric) => (line.times[metric] += values[context]));
    }
    return lines;
  }

  /**
   * @param {string} path
   * @param {SourceFile | undefined} source
   */
  list(path, source) {
    const { model } = this;
    const [times, texts] = [this.times(path), new Map(source?.lines)];
    const numbers = [...new Set([...texts.keys(), ...times.keys()])].sort((a, b) => a - b);
    const sections = source?.sections ?? [];
    const rows = numbers.map((number, index) => ({
      number,
      text: texts.get(number) ?? "",
      times: times.get(number)?.times,
      followsGap: index > 0 && numbers[index - 1] + 1 < number,
      isInSection: sections.some(([lock, unlock]) => lock <= number && number <= unlock),
    }));
    const columns = [...new Set(["cause", "blame", "wait", "held", model.metricName])].map(
      (name) => {
        const metric = model.data.metrics.indexOf(name);
        const ns = (/** @type {Line} */ line) => line.times?.[metric] ?? 0;
        const total = Math.max(model.total(metric), 1);
        const column = timeColumn(name, ns, `${MEANINGS[name]}, callees included`);
        return { ...column, key: undefined, bar: (/** @type {Line} */ line) => ns(line) / total };
      },
    );
    this.grid.setColumns([
      ...columns,
      { title: "line", width: "4rem", cell: (line) => element("span", "aside", `${line.number}`) },
      {
        title: "source",
        width: "minmax(20rem, 1fr)",
        isText: true,
        cell: (line) => element("code", "", line.text),
      },
    ]);
    this.grid.show(rows, "");
  }

  /** @param {Place | null} place */
  show(place) {
    const { data, choice } = this.model;
    const source = data.sources?.find(({ path }) => path === place?.file);
    fill(
      this.heading,
      place && element("bdi", "name", place.function),
      place && element("bdi", "aside", place.file ?? place.module ?? ""),
      element("p", source?.warning ? "warning" : "", source?.warning ?? this.remark(place, source)),
    );
    this.grid.element.hidden = !place?.file;
    if (!place?.file) return;
    const wanted = JSON.stringify([place.file, choice.metric, choice.lock]);
    if (wanted !== this.listed) this.list(place.file, source);
    this.listed = wanted;
    const index = this.grid.rows.findIndex(({ number }) => number >= (place.line ?? 0));
    this.grid.select(index < 0 ? Infinity : index, true);
  }

  /**
   * @param {Place | null} place
   * @param {SourceFile | undefined} source
   */
  remark(place, source) {
    if (!place) return "Select a function to see its lines.";
    if (place.module === null)
      return (
        MARKERS.get(place.function) ??
        (place.function.startsWith("[")
          ? "The thread was asleep in this system call."
          : "This is a lock, not code.")
      );
    if (place.file === null)
      return `The profile has no lines for this part of ${baseName(place.module)}.`;
    if (!this.model.data.sources) return "This page was exported without source text.";
    return source ? "" : "The page has no text from this file.";
  }
}

const MARKERS = new Map([
  ["[hand-off]", "The lock was free, but its waiters were not yet running."],
  [
    "[unattributed]",
    "No release was seen: the holder was in another process, say, or a wait timed out.",
  ],
  ["[kernel]", "Work in the kernel, which was not sampled."],
  ["[runnable]", "The thread could have run, but had no processor."],
  ["[unobserved]", "The thread was not running, and no sample says why."],
  ["[lockprof]", "Processor time that lockprof's agent used."],
  ["[idle]", "Waiting that --as-idle has taken out of contention."],
  ["[unsampled]", "Work that no sample covered."],
  ["[dropped]", "The tables were full, so the context or the lock is not known."],
  ["[truncated]", "The stacks beneath could not be followed to their threads' roots."],
  ["[no stack]", "The time is known, but no stack was taken."],
  ["[unknown]", "Code that is in no module, as a JIT's is."],
]);
