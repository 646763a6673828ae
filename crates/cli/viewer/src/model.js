// The profile, and the part of it that the reader has chosen.

import { baseName } from "./format.js";

/**
 * @typedef {object} Choice
 * @property {number} metric
 * @property {string | null} lock
 * @property {string} search
 * @property {boolean} fullNames
 */

/** Contexts are numbered depth first, so those beneath one run from the next number to its end. */
export class Model {
  /** @param {Data} data */
  constructor(data) {
    this.data = data;
    const { parents } = data;
    const total = parents.length;
    const sizes = new Int32Array(total).fill(1);
    for (let at = total - 1; at >= 0; at--) if (parents[at] >= 0) sizes[parents[at]] += sizes[at];

    this.numbers = new Int32Array(total);
    this.parents = new Int32Array(total);
    this.ends = new Int32Array(total);
    this.frames = new Int32Array(total);
    let nextRoot = 0;
    // Each end grows as the context's children claim their places.
    parents.forEach((old, at) => {
      const parent = old < 0 ? -1 : this.numbers[old];
      const number = parent < 0 ? nextRoot : this.ends[parent];
      if (parent < 0) nextRoot += sizes[at];
      else this.ends[parent] += sizes[at];
      this.numbers[at] = number;
      this.parents[number] = parent;
      this.ends[number] = number + 1;
      this.frames[number] = data.contextFrames[at];
    });

    /** @type {Choice} */
    this.choice = {
      metric: data.metrics.indexOf(data.metric),
      lock: null,
      search: "",
      fullNames: data.fullNames,
    };
    /** For each metric, each context's own value. */
    this.exclusive = data.metrics.map(() => new Float64Array(total));
    this.inclusive = data.metrics.map(() => new Float64Array(total));
    /** For each frame, a number that is equal for frames that merge. */
    this.labels = new Int32Array(data.frames.length);
    /** For each function, whether the search finds it. */
    this.found = new Uint8Array(data.functions.length);
    /** For each context, how many before it are found. */
    this.foundBefore = new Int32Array(total + 1);
    /** @type {Map<string, number> | undefined} */
    this.functionsByPlace = undefined;
    this.addUp();
    this.label();
  }

  /** @param {Partial<Choice>} change */
  choose(change) {
    Object.assign(this.choice, change);
    if ("lock" in change) this.addUp();
    if ("fullNames" in change) this.label();
    if ("fullNames" in change || "search" in change) this.find();
  }

  addUp() {
    const { samples, lockNames } = this.data;
    const only = this.choice.lock === null ? null : lockNames.indexOf(this.choice.lock);
    for (const values of this.exclusive) values.fill(0);
    for (let at = 0; at < samples.length && only !== -1; at += 4) {
      if (only !== null && samples[at + 1] !== only) continue;
      this.exclusive[samples[at + 2]][this.numbers[samples[at]]] += samples[at + 3];
    }
    this.inclusive.forEach((values, metric) => {
      values.set(this.exclusive[metric]);
      for (let at = values.length - 1; at >= 0; at--) {
        if (this.parents[at] >= 0) values[this.parents[at]] += values[at];
      }
    });
  }

  label() {
    /** @type {(numbers: Map<string, number>, key: string) => number} */
    const numberOf = (numbers, key) => numbers.get(key) ?? numbers.set(key, numbers.size).size - 1;
    const [names, places] = [new Map(), new Map()];
    const merged = this.data.functions.map(({ module, isRuntime }, index) =>
      numberOf(names, `${baseName(module ?? "")}/${isRuntime}/${this.name(index)}`),
    );
    this.data.frames.forEach(([index, file, line], frame) => {
      const name = merged[index];
      this.labels[frame] = this.data.byLine ? numberOf(places, `${name} ${file} ${line}`) : name;
    });
  }

  find() {
    this.found.forEach((_, index) => {
      this.found[index] = Number(this.choice.search !== "" && this.finds(this.name(index)));
    });
    this.frames.forEach((frame, at) => {
      this.foundBefore[at + 1] = this.foundBefore[at] + Number(this.isFound(frame));
    });
  }

  /**
   * A search with no capital ignores case.
   * @param {string} text
   */
  finds(text) {
    const { search } = this.choice;
    return (search === search.toLowerCase() ? text.toLowerCase() : text).includes(search);
  }

  /** @param {number} frame */
  isFound(frame) {
    return this.found[this.data.frames[frame][0]] === 1;
  }

  /** @param {number} context */
  leadsToFound(context) {
    return this.foundBefore[this.ends[context]] > this.foundBefore[context];
  }

  /** The chosen metric's time in and beneath what the search finds. */
  foundTime() {
    let sum = 0;
    for (let at = 0; at < this.frames.length;) {
      const isFound = this.isFound(this.frames[at]);
      if (isFound) sum += this.inclusive[this.choice.metric][at];
      at = isFound ? this.ends[at] : at + 1;
    }
    return sum;
  }

  /** @param {number} index of a function */
  name(index) {
    const { short, full } = this.data.functions[index];
    return (this.choice.fullNames && full) || short;
  }

  /**
   * @param {number} frame
   * @returns {Place}
   */
  place(frame) {
    const [index, file, line] = this.data.frames[frame];
    const { module } = this.data.functions[index];
    return { function: this.name(index), module, file: this.data.files[file] ?? null, line };
  }

  /**
   * A table's place, named as the reader has chosen. It may be a line with no frame of its own.
   * @param {Place} place
   */
  renamed(place) {
    const { frames, functions, files, fullNames } = this.data;
    if (this.choice.fullNames === fullNames) return place;
    this.functionsByPlace ??= new Map(
      frames.flatMap(([index, file, line]) => {
        const { short, full } = functions[index];
        const key = `${(fullNames && full) || short}\n${files[file] ?? null}`;
        return [key, `${key}\n${line}`].map((one) => /** @type {const} */ ([one, index]));
      }),
    );
    const key = `${place.function}\n${place.file}`;
    const index =
      this.functionsByPlace.get(`${key}\n${place.line}`) ?? this.functionsByPlace.get(key);
    return index === undefined ? place : { ...place, function: this.name(index) };
  }

  /** @param {number} frame */
  kind(frame) {
    const { module, isRuntime } = this.data.functions[this.data.frames[frame][0]];
    return module === null ? "marker" : isRuntime ? "runtime" : "program";
  }

  get metricName() {
    return this.data.metrics[this.choice.metric];
  }

  /** @param {number} metric */
  total(metric) {
    let sum = 0;
    for (let at = 0; at < this.ends.length; at = this.ends[at]) sum += this.inclusive[metric][at];
    return sum;
  }

  /**
   * @param {number} ns
   * @param {string} metric
   */
  share(ns, metric = this.metricName) {
    return ns / Math.max(metric === "wall" ? this.data.wall_ns : this.data.effort_ns, 1);
  }

  /** What a share of this metric is a share of. */
  wholeName(metric = this.metricName) {
    return metric === "wall" ? "all time" : "effort";
  }

  /** Why the chosen metric has nothing to show. */
  whyEmpty() {
    const { lock } = this.choice;
    if (["cause", "overhead"].includes(this.metricName) && this.data.note) return this.data.note;
    if (lock === null) return `This profile has no ${this.metricName} time.`;
    if (this.metricName === "work") return "Work belongs to no lock.";
    if (this.metricName === "wall") return "Wall time belongs to no lock.";
    return `This lock has no ${this.metricName} time.`;
  }
}
