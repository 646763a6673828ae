// The cells and columns that several views share.

import { described, element } from "./dom.js";
import { count, duration, percent, truncated } from "./format.js";
/** @import { Column } from "./grid.js" */
/** @import { Model } from "./model.js" */

/** More than any row has room for. The source pane shows a name whole. */
const MOST_CHARACTERS = 400;

/** @type {Record<string, string>} */
export const MEANINGS = {
  blame: "Others' waiting, charged to the holder where it released the lock",
  wait: "Waiting, charged to the waiter",
  work: "Processor time that was not waiting",
  held: "Processor time inside critical sections",
  suspect: "Waiting, shared among the threads that were working meanwhile",
  cause: "Waiting, charged to what the holder at the end of the chain was doing meanwhile",
  overhead: "The part of work that goes into operating contended locks",
  wall: "Elapsed time, running or not, charged to the thread's own stack",
};

/**
 * @param {string} name
 * @param {string} aside
 * @param {string} className
 */
export function nameCell(name, aside = "", className = "") {
  const title = truncated(name, MOST_CHARACTERS);
  return [
    described(element("bdi", `name ${className}`, title), { title }),
    element("bdi", "aside", truncated(aside, MOST_CHARACTERS)),
  ];
}

/**
 * @template Row
 * @param {string} title
 * @param {(row: Row) => number | null} ns
 * @param {string} hint
 * @returns {Column<Row>}
 */
export function timeColumn(title, ns, hint = MEANINGS[title]) {
  const key = (/** @type {Row} */ row) => ns(row) ?? 0;
  return { title, hint, width: "5.6rem", key, cell: (row) => key(row) > 0 && duration(key(row)) };
}

/**
 * A time with its share of effort, and a bar for its share of `whole`.
 * @template Row
 * @param {Model} model
 * @param {Column<Row>} column as `timeColumn` makes it
 * @param {number} whole
 * @param {string} metric
 * @returns {Column<Row>}
 */
export function withShare(model, column, whole, metric = model.metricName) {
  const ns = (/** @type {Row} */ row) => Number(column.key?.(row));
  return {
    ...column,
    hint: `${column.hint}; and its share of ${model.wholeName(metric)}`,
    width: "9rem",
    bar: (row) => ns(row) / Math.max(whole, 1),
    cell: (row) =>
      ns(row) > 0 && [
        duration(ns(row)),
        element("span", "share", percent(model.share(ns(row), metric))),
      ],
  };
}

/**
 * @template Row
 * @param {string} title
 * @param {(row: Row) => number | null | undefined} value
 * @param {string} hint
 * @param {(value: number) => string} format
 * @returns {Column<Row>}
 */
export function numberColumn(title, value, hint = title, format = count) {
  const cell = (/** @type {Row} */ row) => {
    const number = value(row);
    return typeof number === "number" && format(number);
  };
  return { title, hint, width: "6.2rem", key: (row) => value(row) ?? -1, cell };
}

/**
 * @template Row
 * @param {string} title
 * @param {(row: Row) => string} text
 * @param {(row: Row) => string} aside
 * @param {number} weight its part of the spare width
 * @returns {Column<Row>}
 */
export function textColumn(title, text, aside = () => "", weight = 2) {
  const width = `minmax(${6 * weight}rem, ${weight}fr)`;
  return { title, width, isText: true, key: text, cell: (row) => nameCell(text(row), aside(row)) };
}
