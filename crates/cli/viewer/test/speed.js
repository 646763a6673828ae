// Times a page's loading and each thing that a reader does to it, until the next paint.

import { pathToFileURL } from "node:url";
import { browser } from "./browser.js";

const page = await browser.newPage();
const key = (name) => () => page.keyboard.press(name);
const steps = {
  load: () => page.goto(pathToFileURL(process.argv[2]).href),
  "bottom-up": key("2"),
  flat: key("3"),
  flamegraph: key("4"),
  "another metric": key("m"),
  search: () => page.fill("#search", "step_49").then(key("Enter")),
};
const times = [];
for (const [name, step] of Object.entries(steps)) {
  const start = performance.now();
  await step();
  await page.evaluate(() => new Promise((done) => requestAnimationFrame(() => setTimeout(done))));
  times.push(`${name} ${Math.round(performance.now() - start)} ms`);
}
console.log(`in Chromium: ${times.join(", ")}`);
await browser.close();
