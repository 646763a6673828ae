// The flamegraph, roots at the top, drawn on a canvas as far as it is in sight.

import { button, described, element, fill, isShortcutOfBrowser } from "./dom.js";
import { duration, percent, truncated, whereabouts } from "./format.js";
import { TreeNode } from "./tree.js";
/** @import { Host } from "./main.js" */

const FRAME_PIXELS = 20;
const NARROWEST_PIXELS = 0.75;
const FONT = "12px ui-monospace, monospace";

/** @typedef {{ node: TreeNode, left: number, width: number }} Box */

export class FlameView {
  keys = "Arrows move · Enter or a click zooms · Backspace zooms out · Esc shows all";

  /** @param {Host} host */
  constructor({ model, showSource }) {
    this.model = model;
    this.showSource = showSource;
    this.root = this.zoomed = this.selected = new TreeNode(model, "top-down", null);
    /** @type {Box[][]} By row. */
    this.boxes = [];
    this.canvas = element("canvas");
    this.sheet = element("div", "sheet", this.canvas);
    this.focused = element("div", "flames", this.sheet);
    described(this.focused, { tabindex: 0, role: "application", "aria-label": "Flamegraph" });
    this.caption = described(element("div", "text"), { role: "status" });
    this.reset = button("", () => this.zoom(this.root), "Show all");
    const bar = element("div", "caption", this.caption, this.reset);
    this.element = element("div", "stack", bar, this.focused);

    this.canvas.addEventListener("click", (event) => {
      const node = this.nodeAt(event);
      if (node) this.zoom(node);
    });
    this.canvas.addEventListener("mousemove", (event) =>
      this.describe(this.nodeAt(event) ?? this.selected),
    );
    this.canvas.addEventListener("mouseleave", () => this.describe(this.selected));
    this.focused.addEventListener("keydown", (event) => this.press(event));
    this.focused.addEventListener("scroll", () => this.draw());
    new ResizeObserver(() => this.layOut()).observe(this.focused);
  }

  /** @param {TreeNode} node */
  time(node) {
    const { metric } = this.model.choice;
    return node.parent ? node.inclusive[metric] : this.model.total(metric);
  }

  /**
   * Widest first.
   * @param {TreeNode} node
   */
  childrenOf(node) {
    const children = node.children.filter((child) => this.time(child) > 0);
    return children.sort((one, other) => this.time(other) - this.time(one));
  }

  /** Stays zoomed, as far as the same functions are still there. */
  refresh() {
    const path = [];
    for (let at = this.zoomed; at.parent; at = at.parent) path.unshift(at.frame);
    let node = (this.root = new TreeNode(this.model, "top-down", null));
    for (const frame of path) {
      const next = this.childrenOf(node).find(({ label }) => label === this.model.labels[frame]);
      if (!next) break;
      node = next;
    }
    this.zoom(node);
  }

  reveal() {
    this.layOut();
    this.select(this.selected);
  }

  /** @param {TreeNode} node */
  zoom(node) {
    this.zoomed = node;
    this.reset.disabled = node === this.root;
    this.layOut();
    this.select(node);
  }

  /** @param {TreeNode} node */
  select(node) {
    const { focused, model } = this;
    this.selected = node;
    const top = (node.depth + 1) * FRAME_PIXELS;
    const lowest = top + 3 * FRAME_PIXELS - focused.clientHeight;
    focused.scrollTop = Math.min(Math.max(focused.scrollTop, lowest), top - FRAME_PIXELS);
    this.describe(node);
    this.draw();
    this.showSource(node.parent && model.place(node.heaviestFrame(model.choice.metric)));
  }

  /** @param {TreeNode} node */
  describe(node) {
    const { model } = this;
    const ns = this.time(node);
    const place = node.parent && model.place(node.heaviestFrame(model.choice.metric));
    const figures = `${duration(ns)} of ${model.metricName}, ${percent(model.share(ns))} of ${model.wholeName()}`;
    fill(
      this.caption,
      element("span", "figures", ns > 0 ? figures : model.whyEmpty()),
      place && element("bdi", "name", place.function),
      place && element("bdi", "aside", whereabouts(place)),
    );
  }

  layOut() {
    const whole = this.focused.clientWidth;
    if (whole === 0) return;
    this.boxes = [];
    for (let node = this.zoomed.parent; node; node = node.parent) {
      this.boxes.unshift([{ node, left: 0, width: whole }]);
    }
    const scale = whole / this.time(this.zoomed);
    let row = Number.isFinite(scale) ? [{ node: this.zoomed, left: 0, width: whole }] : [];
    while (row.length > 0) {
      this.boxes.push(row);
      row = row.flatMap(({ node, left }) => {
        const boxes = [];
        for (const child of this.childrenOf(node)) {
          const width = this.time(child) * scale;
          if (width < NARROWEST_PIXELS) break;
          boxes.push({ node: child, left, width });
          left += width;
        }
        return boxes;
      });
    }
    this.sheet.style.height = `${this.boxes.length * FRAME_PIXELS}px`;
    this.draw();
  }

  draw() {
    const { canvas, focused, model } = this;
    const pen = canvas.getContext("2d");
    if (!pen) return;
    const height = Math.min(focused.clientHeight, this.boxes.length * FRAME_PIXELS);
    canvas.width = focused.clientWidth * devicePixelRatio;
    canvas.height = height * devicePixelRatio;
    canvas.style.height = `${height}px`;
    pen.scale(devicePixelRatio, devicePixelRatio);
    pen.font = FONT;
    pen.textBaseline = "middle";
    const letter = pen.measureText("m").width;
    const style = getComputedStyle(canvas);
    const colour = (/** @type {string} */ name) => style.getPropertyValue(`--flame-${name}`);

    const first = Math.floor(focused.scrollTop / FRAME_PIXELS);
    this.boxes.slice(first, first + height / FRAME_PIXELS + 2).forEach((row, index) => {
      const top = (first + index) * FRAME_PIXELS - focused.scrollTop;
      for (const { node, left, width } of row) {
        const shown = Math.max(width - 1, NARROWEST_PIXELS);
        pen.globalAlpha = node.depth < this.zoomed.depth ? 0.55 : 1;
        pen.fillStyle = colour(this.look(node));
        pen.fillRect(left, top, shown, FRAME_PIXELS - 1);
        pen.globalAlpha = 1;
        pen.fillStyle = pen.strokeStyle = colour("text");
        if (node === this.selected)
          pen.strokeRect(left + 0.5, top + 0.5, shown - 1, FRAME_PIXELS - 2);
        const room = Math.floor((width - 8) / letter);
        const name = node.parent ? model.place(node.frame).function : "all";
        if (room >= 3)
          pen.fillText(fitted(name, room), left + 4, top + FRAME_PIXELS / 2, width - 8);
      }
    });
  }

  /** @param {TreeNode} node */
  look(node) {
    const { model } = this;
    if (!node.parent) return "runtime";
    if (model.isFound(node.frame)) return "found";
    const kind = model.kind(node.frame);
    const isOwn = node.exclusive[model.choice.metric] >= this.time(node) / 2;
    return kind === "program" && isOwn ? "own" : kind;
  }

  /** @param {MouseEvent} event */
  nodeAt({ offsetX, offsetY }) {
    const row = this.boxes[Math.floor((offsetY + this.focused.scrollTop) / FRAME_PIXELS)];
    return row?.find(({ left, width }) => left <= offsetX && offsetX < left + width)?.node;
  }

  /** @param {KeyboardEvent} event */
  press(event) {
    const { selected } = this;
    const row = (this.boxes[selected.depth + 1] ?? []).map(({ node }) => node);
    /** @type {Record<string, TreeNode | null | undefined>} */
    const moves = {
      ArrowUp: selected.parent,
      ArrowDown: this.boxes[selected.depth + 2]?.find(({ node }) => node.parent === selected)?.node,
      ArrowLeft: row[row.indexOf(selected) - 1],
      ArrowRight: row[row.indexOf(selected) + 1],
    };
    /** @type {Record<string, TreeNode | null>} */
    const zooms = { Enter: selected, Backspace: this.zoomed.parent, Escape: this.root };
    if (isShortcutOfBrowser(event) || !(event.key in moves || event.key in zooms)) return;
    event.preventDefault();
    const [move, zoom] = [moves[event.key], zooms[event.key]];
    if (move) this.select(move);
    if (zoom) this.zoom(zoom);
  }
}

/**
 * A narrow frame keeps the end of a qualified name, which is what tells it from its neighbours.
 * @param {string} name
 * @param {number} room
 */
function fitted(name, room) {
  let [depth, start] = [0, 0];
  for (let at = 0; at < name.length && name.length - start > room; at++) {
    depth += Number("<([{".includes(name[at])) - Number(">)]}".includes(name[at]));
    if (depth === 0 && name.startsWith("::", at)) start = at + 2;
  }
  return truncated(name.slice(start), room);
}
