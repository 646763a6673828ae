// Puts the views in tabs, and keeps them in step with the controls.

import { MEANINGS } from "./columns.js";
import { button, byId, described, fill, isShortcutOfBrowser } from "./dom.js";
import { FlameView } from "./flame-view.js";
import { duration, percent, truncated } from "./format.js";
import { offerResizing, offerThemes } from "./frame.js";
import { writeHeading } from "./heading.js";
import { Model } from "./model.js";
import { OverTimeView } from "./over-time.js";
import { SourcePane } from "./source.js";
import { candidatesView, locksView, pairsView, runnersView } from "./table-views.js";
import { TreeView } from "./tree-view.js";
/** @import { Choice } from "./model.js" */

/**
 * What a view may ask of the page.
 * @typedef {object} Host
 * @property {Model} model
 * @property {(place: Place | null) => void} showSource
 * @property {(lock: string, metric: string) => void} showTree
 */

/**
 * @typedef {object} View
 * @property {HTMLElement} element
 * @property {HTMLElement} focused what takes the keyboard
 * @property {string} keys
 * @property {boolean} [hasNoSource] nor can it be narrowed to a lock
 * @property {() => void} refresh after a change of choices
 * @property {() => void} reveal on coming back to it
 */

const SEARCH_DELAY_MS = 120;
const LAST_DIGIT = 9;

class Page {
  /** @param {Data} data */
  constructor(data) {
    const model = (this.model = new Model(data));
    this.source = new SourcePane(model, byId("source", HTMLElement));
    this.metric = byId("metric", HTMLSelectElement);
    this.lock = byId("lock", HTMLSelectElement);
    this.search = byId("search", HTMLInputElement);
    /** @type {Host} */
    const host = {
      model,
      showSource: (place) => this.source.show(place),
      showTree: (lock, metric) => {
        this.search.value = "";
        this.choose({ lock, metric: data.metrics.indexOf(metric), search: "" });
        this.open(0).focus();
      },
    };
    /** @type {[string, View][]} */
    const views = [
      ["Top-down", new TreeView(host, "top-down")],
      ["Bottom-up", new TreeView(host, "bottom-up")],
      ["Flat", new TreeView(host, "flat")],
      ["Flamegraph", new FlameView(host)],
      ["Locks", locksView(host)],
      ["Candidates", candidatesView(host)],
      ["Threads", runnersView(host, "threads")],
    ];
    if (data.processes.length > 1) views.push(["Processes", runnersView(host, "processes")]);
    views.push(["Pairs", pairsView(host)], ["Over time", new OverTimeView(host)]);
    this.tabs = views.map(([name, view], index) => {
      const tab = button("", () => this.open(index), name);
      described(tab, { role: "tab", "aria-controls": "view" });
      if (index < LAST_DIGIT) described(tab, { "aria-keyshortcuts": index + 1 });
      return { tab, view, isStale: true };
    });
    this.current = 0;
    fill(byId("tabs", HTMLElement), ...this.tabs.map(({ tab }) => tab));
    fill(byId("view", HTMLElement), ...views.map(([, view]) => view.element));
  }

  /** @param {number} index */
  open(index) {
    this.current = index;
    this.tabs.forEach(({ tab, view }, at) => {
      described(tab, { "aria-selected": at === index, tabindex: at === index ? 0 : -1 });
      view.element.hidden = at !== index;
    });
    const shown = this.tabs[index];
    const { view } = shown;
    this.lock.disabled = byId("panes", HTMLElement).classList.toggle(
      "no-source",
      view.hasNoSource === true,
    );
    byId("keys", HTMLElement).textContent =
      `${view.keys} · 1–${Math.min(this.tabs.length, LAST_DIGIT)} views · / search · m metric`;
    this.source.show(null);
    if (shown.isStale) view.refresh();
    else view.reveal();
    shown.isStale = false;
    return view.focused;
  }

  /** @param {Partial<Choice>} change */
  choose(change) {
    const { model } = this;
    model.choose(change);
    const { metric, lock, search } = model.choice;
    this.metric.selectedIndex = metric;
    this.metric.title = MEANINGS[model.metricName];
    this.lock.selectedIndex = 1 + model.data.locks.findIndex(({ name }) => name === lock);
    const ns = search ? model.foundTime() : model.total(metric);
    const scope = search
      ? "in and under the matching functions"
      : lock === null
        ? "in all"
        : "for this lock";
    byId("total", HTMLElement).textContent =
      `${duration(ns)} of ${model.metricName} ${scope}, ${percent(model.share(ns))} of ${model.wholeName()}`;
    for (const tab of this.tabs) tab.isStale = true;
    this.open(this.current);
  }

  listenToControls() {
    const { data } = this.model;
    const { metric, lock, search } = this;
    fill(metric, ...data.metrics.map((name) => new Option(name)));
    metric.addEventListener("change", () => this.choose({ metric: metric.selectedIndex }));
    for (const { name } of data.locks) lock.add(new Option(truncated(name, 60)));
    lock.addEventListener("change", () =>
      this.choose({ lock: data.locks[lock.selectedIndex - 1]?.name ?? null }),
    );
    const fullNames = byId("full-names", HTMLInputElement);
    fullNames.checked = data.fullNames;
    fullNames.addEventListener("change", () => this.choose({ fullNames: fullNames.checked }));

    const find = () => {
      if (search.value !== this.model.choice.search) this.choose({ search: search.value });
    };
    let timer = 0;
    search.addEventListener("input", () => {
      clearTimeout(timer);
      timer = setTimeout(find, SEARCH_DELAY_MS);
    });
    search.addEventListener("keydown", ({ key }) => {
      if (key !== "Enter" && key !== "Escape") return;
      if (key === "Escape") search.value = "";
      find();
      this.tabs[this.current].view.focused.focus();
    });
  }

  listenToKeys() {
    const total = this.tabs.length;
    byId("tabs", HTMLElement).addEventListener("keydown", ({ key }) => {
      const step = Number(key === "ArrowRight") - Number(key === "ArrowLeft");
      if (step === 0) return;
      this.open((this.current + total + step) % total);
      this.tabs[this.current].tab.focus();
    });
    document.addEventListener("keydown", (event) => {
      const { key, target } = event;
      if (isShortcutOfBrowser(event) || target === this.search || target === this.lock) return;
      const { choice, data } = this.model;
      if (key === "/") this.search.select();
      else if (key === "m") this.choose({ metric: (choice.metric + 1) % data.metrics.length });
      else if (Number(key) >= 1 && Number(key) <= total) this.open(Number(key) - 1).focus();
      else return;
      event.preventDefault();
    });
  }
}

/** @type {Data} */
const profile = JSON.parse(byId("data", HTMLScriptElement).text);
writeHeading(profile);
offerResizing(profile.files.length > 0 ? 58 : 90);
const page = new Page(profile);
page.listenToControls();
page.listenToKeys();
page.choose({});
offerThemes(() => page.open(page.current));
page.tabs[0].view.focused.focus();
