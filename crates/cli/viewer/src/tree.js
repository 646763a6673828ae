// Calling-context trees, grown only as far as they are looked at.

/** @import { Model } from "./model.js" */
/** @typedef {"top-down" | "bottom-up" | "flat"} Shape */

/** A group of contexts. Its inclusive time counts one only if no other is above it, so recursion counts once. */
export class TreeNode {
  /**
   * @param {Model} model
   * @param {Shape} shape
   * @param {TreeNode | null} parent
   */
  constructor(model, shape, parent) {
    this.model = model;
    this.shape = shape;
    this.parent = parent;
    /** @type {number} The root, which stands for no function, is at -1. */
    this.depth = parent ? parent.depth + 1 : -1;
    /** @type {number[]} The contexts whose time this has, in order. */
    this.origins = [];
    /** @type {number[]} Going up, how far each origin has climbed. Otherwise the origins. */
    this.contexts = shape === "bottom-up" ? [] : this.origins;
    this.inclusive = model.inclusive.map(() => 0);
    this.exclusive = model.inclusive.map(() => 0);
    this.covered = 0;
    this.isOpen = false;
    /** @type {TreeNode[] | undefined} */
    this.grown = undefined;
  }

  /**
   * @param {number} origin
   * @param {number} context
   */
  add(origin, context) {
    const { model } = this;
    this.origins.push(origin);
    if (this.contexts !== this.origins) this.contexts.push(context);
    const isOutermost = origin >= this.covered;
    if (isOutermost) this.covered = model.ends[origin];
    for (let metric = 0; metric < this.inclusive.length; metric++) {
      this.exclusive[metric] += model.exclusive[metric][origin];
      if (isOutermost) this.inclusive[metric] += model.inclusive[metric][origin];
    }
  }

  /** @param {(origin: number, context: number) => void} visit */
  eachBeneath(visit) {
    const { ends, parents } = this.model;
    if (this.shape === "top-down") {
      for (const above of this.parent ? this.origins : [-1]) {
        const end = above < 0 ? ends.length : ends[above];
        for (let at = above + 1; at < end; at = ends[at]) visit(at, at);
      }
    } else if (!this.parent) {
      ends.forEach((_, at) => visit(at, at));
    } else if (this.shape === "bottom-up") {
      this.contexts.forEach((at, member) => {
        if (parents[at] >= 0) visit(this.origins[member], parents[at]);
      });
    }
  }

  get children() {
    if (this.grown) return this.grown;
    const { model } = this;
    /** @type {Map<number, TreeNode>} */
    const groups = new Map();
    this.eachBeneath((origin, context) => {
      if (model.inclusive.every((values) => values[origin] === 0)) return;
      const label = model.labels[model.frames[context]];
      const group = groups.get(label) ?? new TreeNode(model, this.shape, this);
      groups.set(label, group);
      group.add(origin, context);
    });
    return (this.grown = [...groups.values()]);
  }

  /** One of its frames, which all read alike. */
  get frame() {
    return this.model.frames[this.contexts[0]];
  }

  get label() {
    return this.model.labels[this.frame];
  }

  /**
   * The frame with the most of a metric, or failing that of any.
   * @param {number} metric
   */
  heaviestFrame(metric) {
    const { model } = this;
    const tables = [...(this.shape === "top-down" ? [] : [model.exclusive]), model.inclusive];
    for (const values of [...tables.map((table) => table[metric]), ...model.inclusive]) {
      /** @type {Map<number, number>} */
      const sums = new Map();
      let [heaviest, most] = [-1, 0];
      this.origins.forEach((origin, member) => {
        const frame = model.frames[this.contexts[member]];
        const sum = (sums.get(frame) ?? 0) + values[origin];
        sums.set(frame, sum);
        if (sum > most) [heaviest, most] = [frame, sum];
      });
      if (heaviest >= 0) return heaviest;
    }
    return this.frame;
  }
}
