// The tables: locks, pairs, candidates, threads and processes.

import { numberColumn, textColumn, timeColumn, withShare } from "./columns.js";
import { element, fill } from "./dom.js";
import { flow } from "./flow.js";
import { duration, percent, plural, whereabouts } from "./format.js";
import { Grid } from "./grid.js";
/** @import { Column } from "./grid.js" */
/** @import { Host } from "./main.js" */

/**
 * @template Row
 * @typedef {object} Table
 * @property {string} name
 * @property {Row[]} rows
 * @property {string} ifEmpty
 * @property {() => [columns: Column<Row>[], sortedBy: string]} columns
 * @property {(row: Row) => string} text what the search looks in
 * @property {(row: Row) => string} [lock]
 * @property {(row: Row) => Place | undefined} [place]
 * @property {(row: Row) => HTMLElement} [detail]
 */

/** @template Row */
class TableView {
  keys = "↑ ↓ move · Tab reaches the headings, which sort";

  /**
   * @param {Host} host
   * @param {Table<Row>} table
   */
  constructor({ model, showSource }, table) {
    this.model = model;
    this.table = table;
    this.hasNoSource = !table.place;
    this.detail = element("div", "detail");
    /** @type {Grid<Row>} */
    this.grid = new Grid(table.name, "grid", {
      select: (row) => {
        const place = table.place?.(row);
        fill(this.detail, table.detail?.(row) ?? null);
        showSource(place ? model.renamed(place) : null);
      },
      sort: () => {
        this.list();
        this.grid.select(0);
      },
    });
    this.focused = this.grid.element;
    this.element = element(
      "div",
      table.detail ? "stack with-detail" : "stack",
      this.focused,
      this.detail,
    );
  }

  refresh() {
    this.grid.setColumns(...this.table.columns());
    this.list();
    this.reveal();
  }

  reveal() {
    this.grid.select(this.grid.selected, true);
  }

  list() {
    const { model, table } = this;
    // A candidate's lock is a variable, which may stand for several rows of an array.
    const isChosen = (/** @type {string | undefined} */ name) =>
      name === undefined ||
      model.choice.lock === null ||
      [model.choice.lock, model.choice.lock.replace(/\+0x[0-9a-f]+$|\[\d+\].*$/, "")].includes(
        name,
      );
    const rows = table.rows.filter(
      (row) => isChosen(table.lock?.(row)) && model.finds(table.text(row)),
    );
    fill(this.detail);
    this.grid.show(
      this.grid.order(rows),
      table.rows.length > 0 ? "Nothing here matches the search and the lock." : table.ifEmpty,
    );
  }
}

/** @type {(waiters: number) => string} */
const tenths = (waiters) => (waiters > 0 ? waiters.toFixed(1) : "");
/** @param {number} ratio */
const times = (ratio) => `${ratio.toFixed(2)}x`;
const WAITERS_HINT = "How many threads a waiter found in the queue, itself included";

/** @param {Host} host */
export function locksView(host) {
  const { model } = host;
  const rows = model.data.locks;
  const total = rows.reduce((sum, lock) => sum + lock.wait_ns, 0);
  const kind = (/** @type {LockRow} */ lock) =>
    (lock.instances > 1 ? `${lock.kind} × ${lock.instances}` : lock.kind) +
    (lock.seen_by === "hook" ? "" : `, by ${lock.seen_by}`) +
    (lock.wait_estimated ? ", estimated" : "");
  return new TableView(host, {
    name: "Locks",
    rows,
    ifEmpty: "No lock was seen.",
    columns: () => [
      [
        textColumn("lock", (lock) => lock.name, kind),
        withShare(
          model,
          timeColumn("wait", (/** @type {LockRow} */ lock) => lock.wait_ns),
          total,
          "wait",
        ),
        timeColumn(
          "hand-off",
          (lock) => lock.handoff_ns,
          "The lock was free, its waiters not yet running",
        ),
        timeColumn("overhead", (lock) => lock.overhead_ns, "Processor time spent operating it"),
        numberColumn("speed-up", (lock) => lock.speedup, "If it were never contended", times),
        numberColumn("waits", (lock) => lock.contended, "Acquisitions that had to wait"),
        numberColumn("acquired", (lock) => lock.acquisitions, "An estimate of all acquisitions"),
        timeColumn("mean", (lock) => lock.mean_wait_ns, "The mean wait"),
        timeColumn("longest", (lock) => lock.longest_wait_ns, "The longest wait"),
        numberColumn("waiters", (lock) => lock.mean_waiters, WAITERS_HINT, tenths),
        timeColumn("hold", (lock) => lock.hold_ns, "An estimate of how long it was held"),
      ],
      "wait",
    ],
    text: (lock) =>
      [lock.name, ...[...lock.holders, ...lock.waiters].map((site) => site.function)].join("\n"),
    lock: (lock) => lock.name,
    place: (lock) => lock.holders[0] ?? lock.waiters[0],
    detail: (lock) => flow(host, lock),
  });
}

/** @param {Host} host */
export function pairsView(host) {
  const { model } = host;
  const rows = model.data.pairs;
  const total = rows.reduce((sum, pair) => sum + pair.wait_ns, 0);
  /** @type {(role: "holder" | "waiter") => Column<Pair>} */
  const side = (role) =>
    textColumn(
      role,
      (/** @type {Pair} */ pair) => model.renamed(pair[role]).function,
      (pair) => whereabouts(pair[role]),
    );
  return new TableView(host, {
    name: "Who waited for whom",
    rows,
    ifEmpty: model.data.note ?? "No holder was seen to keep a thread waiting.",
    columns: () => [
      [
        side("holder"),
        side("waiter"),
        textColumn("lock", (pair) => pair.lock, undefined, 1),
        withShare(
          model,
          timeColumn("wait", (/** @type {Pair} */ pair) => pair.wait_ns),
          total,
          "wait",
        ),
      ],
      "wait",
    ],
    text: (pair) => [pair.holder.function, pair.waiter.function, pair.lock].join("\n"),
    lock: (pair) => pair.lock,
    place: (pair) => pair.holder,
  });
}

/**
 * @param {Candidate} candidate
 * @param {string[]} notes
 */
function reasons(candidate, notes) {
  const { policy, policy_reason, risks, other_sections, mean_wait_ns } = candidate;
  const others = other_sections > 0 ? plural(other_sections, "other section") : "no other section";
  const speedups = candidate.speedups?.map((one) => `${times(one.speedup)} at ${100 * one.rate}%`);
  const objections = candidate.objections.filter((one) => !risks.includes(one));
  const facts = [
    ["Speed-up", speedups?.join(", ") ?? "not predicted"],
    ...(objections.length > 0 ? [["Not recommended", `it ${objections.join("; ")}`]] : []),
    ["Policy", `${policy}: ${policy_reason}`],
    ["Risks", risks.join("; ") || "none seen"],
    [
      "Lock",
      `${candidate.lock} has ${others}${mean_wait_ns > 0 ? `, and a mean wait of ${duration(mean_wait_ns)}` : ""}`,
    ],
  ];
  const list = facts.flatMap(([term, text]) => [element("dt", "", term), element("dd", "", text)]);
  return element(
    "div",
    "reasons",
    element("dl", "", ...list),
    element("p", "aside", notes.join(" ")),
  );
}

/** @param {Host} host */
export function candidatesView(host) {
  const { model } = host;
  const name = (/** @type {Candidate} */ one) => model.renamed(one).function;
  return new TableView(host, {
    name: "Candidates",
    rows: model.data.candidates,
    ifEmpty: "No section would gain anything by being skipped.",
    columns: () => [
      [
        {
          title: "rank",
          width: "4rem",
          isText: true,
          key: (one) => one.rank,
          cell: (one) => `${one.rank}`,
        },
        textColumn("section", name, (one) => whereabouts(one, one.released)),
        textColumn("lock", (one) => one.lock, undefined, 1),
        ...[0.5, 1].map((rate) =>
          numberColumn(
            `at ${100 * rate}%`,
            (/** @type {Candidate} */ one) =>
              one.speedups?.find((at) => at.rate === rate)?.speedup ?? null,
            `The predicted speed-up of skipping ${100 * rate}% of its entries`,
            times,
          ),
        ),
        {
          ...numberColumn(
            "gain",
            (one) => one.gain,
            "The most effort that skipping it could save",
            percent,
          ),
          bar: (one) => one.gain,
        },
        timeColumn("blame", (one) => one.blame_ns),
        timeColumn("work", (one) => one.work_ns, "Processor time inside it"),
        { ...textColumn("policy", (one) => one.policy), width: "6rem" },
        textColumn("objections", (one) => one.objections.join("; "), undefined, 1),
      ],
      "rank",
    ],
    text: (one) => `${name(one)}\n${one.lock}`,
    lock: (one) => one.lock,
    place: (one) => (one.released?.function === one.function ? one.released : one),
    detail: (one) => reasons(one, model.data.notes),
  });
}

/**
 * @param {Host} host
 * @param {"threads" | "processes"} kind
 */
export function runnersView(host, kind) {
  const { model } = host;
  const rows = model.data[kind];
  const varies = (/** @type {keyof Runner} */ field) =>
    rows.some((row) => row[field] !== rows[0][field]);
  /** @type {(name: string) => Column<Runner>} */
  const time = (name) => {
    const column = timeColumn(name, (/** @type {Runner} */ row) => row[`${name}_ns`]);
    const total = rows.reduce((sum, row) => sum + row[`${name}_ns`], 0);
    return name === model.metricName ? withShare(model, column, total) : column;
  };
  /** @type {(Column<Runner> | false)[]} */
  const about = [
    textColumn(
      kind === "threads" ? "thread" : "process",
      (row) => row.name,
      (row) => ((row.count ?? 1) > 1 ? `× ${row.count}` : ""),
    ),
    varies("host") && textColumn("host", (row) => row.host ?? "", undefined, 1),
    varies("rank") && numberColumn("rank", (row) => row.rank, "In its MPI or Slurm job", String),
    numberColumn("process id", (row) => row.pid, undefined, String),
    kind === "threads"
      ? numberColumn("thread id", (row) => row.tid, undefined, String)
      : numberColumn("threads", (row) => row.threads),
  ];
  return new TableView(host, {
    name: `The ${kind}, over all locks`,
    rows,
    ifEmpty: "No thread was seen.",
    columns: () => [
      [...about.filter((column) => column !== false), ...model.data.metrics.map(time)],
      model.metricName,
    ],
    text: (row) => [row.name, row.host, row.pid, row.tid].join("\n"),
  });
}
