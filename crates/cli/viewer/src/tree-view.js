// The top-down, bottom-up and flat trees, with a column for each metric.

import { MEANINGS, nameCell, timeColumn, withShare } from "./columns.js";
import { described, element } from "./dom.js";
import { whereabouts } from "./format.js";
import { Grid } from "./grid.js";
import { TreeNode } from "./tree.js";
/** @import { Host } from "./main.js" */
/** @import { Shape } from "./tree.js" */

/** The hot path goes on while a child has this much of its parent. */
const HOT_SHARE = 0.25;

export class TreeView {
  keys = "↑ ↓ move · ← → close and open · Enter opens the hot path";

  /**
   * @param {Host} host
   * @param {Shape} shape
   */
  constructor({ model, showSource }, shape) {
    this.model = model;
    this.shape = shape;
    this.root = new TreeNode(model, shape, null);
    /** @type {Map<TreeNode, TreeNode[]>} Children, as searched and sorted. */
    this.shown = new Map();
    /** @type {Grid<TreeNode>} */
    this.grid = new Grid(`The ${shape} tree`, "treegrid", {
      select: (node) => showSource(this.place(node)),
      sort: () => {
        this.shown.clear();
        this.list();
        this.grid.select(shape === "top-down" ? this.grid.selected : 0, true);
      },
      press: (node, key) => this.press(node, key),
      decorate: (row, node) => {
        row.ariaLevel = String(node.depth + 1);
        if (this.hasChildren(node)) row.ariaExpanded = String(node.isOpen);
        row.addEventListener("dblclick", () => this.press(node, "Enter"));
      },
    });
    this.element = this.focused = this.grid.element;
    /** @type {Map<TreeNode, number>} */
    this.indents = new Map();
  }

  /** @param {TreeNode} node */
  place(node) {
    return this.model.place(node.heaviestFrame(this.model.choice.metric));
  }

  /**
   * What a node is ranked by. Callees count only from the top down.
   * @param {TreeNode} node
   * @param {number} metric
   */
  weight(node, metric = this.model.choice.metric) {
    return (this.shape === "top-down" ? node.inclusive : node.exclusive)[metric];
  }

  refresh() {
    const { model, shape } = this;
    const { metric } = model.choice;
    const [name, total] = [model.metricName, model.total(metric)];
    const scope = shape === "top-down" ? "callees included" : "callees left out";
    const own = [
      timeColumn(
        `inclusive ${name}`,
        (/** @type {TreeNode} */ node) => node.inclusive[metric],
        `${MEANINGS[name]}, callees included`,
      ),
      timeColumn(
        `exclusive ${name}`,
        (/** @type {TreeNode} */ node) => node.exclusive[metric],
        `${MEANINGS[name]}, callees left out`,
      ),
    ];
    const others = model.data.metrics
      .map((other, index) =>
        timeColumn(
          other,
          (/** @type {TreeNode} */ node) => this.weight(node, index),
          `${MEANINGS[other]}, ${scope}`,
        ),
      )
      .filter((_, index) => index !== metric && model.total(index) > 0);
    const title = {
      "top-down": "function, then what it calls",
      "bottom-up": "function, then its callers",
      flat: "function",
    }[shape];
    this.grid.setColumns(
      [
        {
          title,
          width: "minmax(24rem, 1fr)",
          isText: true,
          key: (node) => model.place(node.frame).function,
          cell: (node) => this.nameOf(node),
        },
        ...own.map((column) => withShare(model, column, total)),
        ...others,
      ],
      own[shape === "top-down" ? 0 : 1].title,
    );
    this.root = new TreeNode(model, shape, null);
    this.shown.clear();
    this.openHotPath(this.root);
  }

  reveal() {
    this.grid.select(this.grid.selected, true);
  }

  /** @param {TreeNode} node */
  nameOf(node) {
    const { model } = this;
    const twisty = described(element("span", "twisty"), { "aria-hidden": true });
    twisty.style.setProperty("--indent", String(this.indents.get(node)));
    twisty.addEventListener("click", () => this.press(node, " "));
    const place = this.place(node);
    const look = `${model.kind(node.frame)} ${model.isFound(node.frame) ? "found" : ""}`;
    return [twisty, ...nameCell(place.function, whereabouts(place), look)];
  }

  /**
   * Whether the search has yet to find anything at this node or above it.
   * @param {TreeNode} node
   */
  isSearching(node) {
    let at = node;
    while (at.parent && !this.model.isFound(at.frame)) at = at.parent;
    return this.model.choice.search !== "" && !at.parent;
  }

  /** @param {TreeNode} node */
  hasChildren(node) {
    const { parents } = this.model;
    if (this.shape === "bottom-up") return node.contexts.some((context) => parents[context] >= 0);
    return this.shape === "top-down" && node.inclusive.some((ns, at) => ns > node.exclusive[at]);
  }

  /** @param {TreeNode} node */
  childrenOf(node) {
    const { model } = this;
    /** @type {(child: TreeNode) => boolean} */
    const isWanted =
      this.shape === "top-down"
        ? (child) => child.origins.some((context) => model.leadsToFound(context))
        : (child) => model.isFound(child.frame);
    const children =
      this.shown.get(node) ??
      this.grid.order(this.isSearching(node) ? node.children.filter(isWanted) : node.children);
    this.shown.set(node, children);
    return children;
  }

  list() {
    /** @type {TreeNode[]} */
    const rows = [];
    this.indents = new Map([[this.root, -1]]);
    for (const stack = [this.root]; stack.length > 0;) {
      const node = /** @type {TreeNode} */ (stack.pop());
      if (node.parent) rows.push(node);
      const children = node.isOpen ? this.childrenOf(node) : [];
      // A long chain of only children would otherwise run off the side.
      const isChain =
        children.length === 1 && node.parent && this.childrenOf(node.parent).length === 1;
      const indent = (this.indents.get(node) ?? 0) + (isChain ? 0 : 1);
      for (const child of children.toReversed()) {
        this.indents.set(child, indent);
        stack.push(child);
      }
    }
    this.grid.show(
      rows,
      this.model.choice.search ? "No function matches the search." : this.model.whyEmpty(),
    );
  }

  /**
   * Follows the heaviest children, past whatever hides the search's results, and selects the last.
   * @param {TreeNode} start
   */
  openHotPath(start) {
    let [node, selected] = [start, start];
    for (;;) {
      // Hand-off may be the largest entry, but it names no code.
      const rank = (/** @type {TreeNode} */ child) =>
        child.depth === 0 &&
        this.model.kind(child.frame) === "marker" &&
        child.children.every((one) => this.model.kind(one.frame) === "marker")
          ? Math.min(this.weight(child), 0.5)
          : this.weight(child);
      const children = this.childrenOf(node);
      const isSearching = this.isSearching(node);
      if (children.length === 0) break;
      const next = children.reduce((best, child) => (rank(child) > rank(best) ? child : best));
      const isHot = this.weight(next) > 0 && this.weight(next) >= HOT_SHARE * this.weight(node);
      if (node !== start && !isSearching && !isHot) break;
      node.isOpen = true;
      if (
        !node.parent ||
        (this.shape === "top-down" && (isSearching || !this.model.choice.search || start.parent))
      )
        selected = next;
      node = next;
    }
    this.list();
    this.grid.select(this.grid.rows.indexOf(selected), true);
  }

  /**
   * @param {TreeNode} node
   * @param {string} key
   */
  press(node, key) {
    const { grid } = this;
    if (key === "Enter") {
      this.openHotPath(node);
    } else if (key === " " || key === (node.isOpen ? "ArrowLeft" : "ArrowRight")) {
      node.isOpen = !node.isOpen && this.hasChildren(node);
      this.list();
    } else if (key === "ArrowRight") {
      grid.select(grid.selected + 1);
    } else if (key === "ArrowLeft") {
      if (node.parent?.parent) grid.select(grid.rows.indexOf(node.parent));
    } else {
      return false;
    }
    return true;
  }
}
