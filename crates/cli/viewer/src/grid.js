// A sortable table that works from the keyboard and draws only the rows in sight.

import { button, described, element, fill, isShortcutOfBrowser } from "./dom.js";
/** @import { Content } from "./dom.js" */

const ROW_PIXELS = 22;
const SPARE_ROWS = 8;

/**
 * @template Row
 * @typedef {object} Column
 * @property {string} title
 * @property {string} [hint] what the title means
 * @property {string} width a CSS grid track
 * @property {boolean} [isText]
 * @property {(row: Row) => Content | Content[]} cell
 * @property {(row: Row) => number | string} [key] what it sorts by, if it does
 * @property {(row: Row) => number} [bar] from 0 to 1
 */

/**
 * @template Row
 * @typedef {object} Behaviour
 * @property {(row: Row) => void} [select]
 * @property {() => void} [sort] has to show the rows again, in `order()`
 * @property {(row: Row, key: string) => boolean} [press] says whether it used the key
 * @property {(line: HTMLElement, row: Row) => void} [decorate]
 */

/** @template Row */
export class Grid {
  static made = 0;

  /**
   * @param {string} name
   * @param {"grid" | "treegrid"} role
   * @param {Behaviour<Row>} behaviour
   */
  constructor(name, role, behaviour) {
    this.behaviour = behaviour;
    this.id = `grid-${Grid.made++}`;
    /** @type {Column<Row>[]} */
    this.columns = [];
    /** @type {Row[]} */
    this.rows = [];
    this.selected = -1;
    this.sortedBy = "";
    this.isReversed = false;
    this.head = described(element("div", "row head"), { role: "row", "aria-rowindex": 1 });
    this.body = described(element("div", "rows"), { role: "rowgroup" });
    this.note = element("p", "empty");
    this.element = element("div", "grid", this.head, this.body, this.note);
    described(this.element, { role, "aria-label": name, tabindex: 0 });
    /** @type {Map<number, HTMLElement>} */
    this.drawn = new Map();
    this.element.addEventListener("scroll", () => this.draw());
    this.element.addEventListener("keydown", (event) => this.press(event));
    new ResizeObserver(() => this.draw()).observe(this.element);
  }

  /**
   * @param {Column<Row>[]} columns
   * @param {string} sortedBy a title
   */
  setColumns(columns, sortedBy = "") {
    this.columns = columns;
    [this.sortedBy, this.isReversed] = [sortedBy, false];
    this.element.style.setProperty("--columns", columns.map(({ width }) => width).join(" "));
    const headings = columns.map(({ title, hint, key, isText }) => {
      const label = key ? button("", () => this.sortBy(title), title) : title;
      const heading = element("div", isText ? "text" : "number", label);
      return described(heading, { role: "columnheader", title: hint ?? title });
    });
    fill(this.head, ...headings);
    this.markSorted();
  }

  /** @param {string} title */
  sortBy(title) {
    [this.sortedBy, this.isReversed] = [title, title === this.sortedBy && !this.isReversed];
    this.markSorted();
    this.behaviour.sort?.();
  }

  markSorted() {
    this.columns.forEach(({ title, isText }, index) => {
      const direction = Boolean(isText) === this.isReversed ? "descending" : "ascending";
      this.head.children[index].ariaSort = title === this.sortedBy ? direction : null;
    });
  }

  /**
   * A sorted copy: the largest number first, or text from A, unless reversed.
   * @param {Row[]} rows
   */
  order(rows) {
    const column = this.columns.find(({ title }) => title === this.sortedBy);
    const keyOf = column?.key;
    if (!keyOf) return [...rows];
    const sign = Boolean(column.isText) === this.isReversed ? -1 : 1;
    const keyed = rows.map((row) => ({ row, key: keyOf(row) }));
    keyed.sort((one, other) => (one.key === other.key ? 0 : one.key > other.key ? sign : -sign));
    return keyed.map(({ row }) => row);
  }

  /** @returns {Row | undefined} */
  get current() {
    return this.rows[this.selected];
  }

  /**
   * Keeps the selection if its row is among them.
   * @param {Row[]} rows
   * @param {string} ifEmpty
   */
  show(rows, ifEmpty) {
    this.selected = this.current === undefined ? -1 : rows.indexOf(this.current);
    this.rows = rows;
    this.note.textContent = rows.length > 0 ? "" : ifEmpty;
    this.element.ariaRowCount = String(rows.length + 1);
    this.body.style.height = `${rows.length * ROW_PIXELS}px`;
    this.drawn.clear();
    fill(this.body);
    this.draw();
  }

  /**
   * @param {number} index
   * @param {boolean} centre whether to leave room around it, if it has to be brought into sight
   */
  select(index, centre = false) {
    this.selected = Math.min(Math.max(index, 0), this.rows.length - 1);
    const room = this.element.clientHeight - this.head.offsetHeight - ROW_PIXELS;
    const top = this.selected * ROW_PIXELS;
    const nearest = Math.min(Math.max(this.element.scrollTop, top - room), top);
    if (nearest !== this.element.scrollTop)
      this.element.scrollTop = centre ? top - 0.6 * room : nearest;
    this.draw();
    if (this.current !== undefined) this.behaviour.select?.(this.current);
  }

  /** @param {KeyboardEvent} event */
  press(event) {
    if (isShortcutOfBrowser(event) || event.target !== this.element) return;
    const page = Math.max(Math.floor(this.element.clientHeight / ROW_PIXELS) - 2, 1);
    const all = this.rows.length;
    /** @type {Record<string, number | undefined>} */
    const steps = {
      ArrowUp: -1,
      ArrowDown: 1,
      PageUp: -page,
      PageDown: page,
      Home: -all,
      End: all,
    };
    const step = steps[event.key];
    if (step !== undefined) this.select(this.selected + step);
    else if (this.current === undefined || !this.behaviour.press?.(this.current, event.key)) return;
    event.preventDefault();
  }

  draw() {
    const { scrollTop, clientHeight } = this.element;
    const first = Math.max(Math.floor(scrollTop / ROW_PIXELS) - SPARE_ROWS, 0);
    const end = Math.min((scrollTop + clientHeight) / ROW_PIXELS + SPARE_ROWS, this.rows.length);
    for (const [index, line] of this.drawn) {
      if (index < first || index >= end) {
        line.remove();
        this.drawn.delete(index);
      }
    }
    let previous;
    for (let index = first; index < end; index++) {
      const line = this.drawn.get(index) ?? this.line(index);
      if (!line.parentNode)
        this.body.insertBefore(line, previous ? previous.nextSibling : this.body.firstChild);
      line.ariaSelected = String(index === this.selected);
      previous = line;
    }
    const active = this.drawn.get(this.selected)?.id ?? "";
    this.element.setAttribute("aria-activedescendant", active);
  }

  /** @param {number} index */
  line(index) {
    const row = this.rows[index];
    const cells = this.columns.map(({ cell, isText, bar }) => {
      const made = element("div", isText ? "text" : "number", ...[cell(row)].flat());
      if (bar) made.style.setProperty("--bar", `${100 * bar(row)}%`);
      return described(made, { role: "gridcell" });
    });
    const line = element("div", "row", ...cells);
    described(line, { role: "row", id: `${this.id}-${index}`, "aria-rowindex": index + 2 });
    line.style.top = `${index * ROW_PIXELS}px`;
    line.addEventListener("click", () => this.select(this.rows.indexOf(row)));
    this.behaviour.decorate?.(line, row);
    this.drawn.set(index, line);
    return line;
  }
}
