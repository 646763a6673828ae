// Clicks and types through the pages that `tests/others.rs` has put in the current directory.
// With SCREENSHOTS set to a directory, it leaves a picture of each test's last state there.

import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { after, test } from "node:test";
import { pathToFileURL } from "node:url";
import { browser } from "./browser.js";

after(() => browser.close());

const UNITS = { ns: 1, µs: 1e3, ms: 1e6, s: 1e9 };
const ROWS = "#view .grid:visible .rows > .row";

function report(name, view, metric = "blame") {
  return JSON.parse(readFileSync(`${name}.${view}.${metric}.json`, "utf8"));
}

/** That a text starts with `ns`, to the three digits that it has. */
function assertTime(text, ns) {
  const [, amount = "0", unit = "ns"] = text.match(/^([\d.,]+) (ns|µs|ms|s)/) ?? [];
  const shown = Number(amount.replaceAll(",", "")) * UNITS[unit];
  assert.ok(Math.abs(shown - ns) <= 0.00501 * ns, `${text} is not ${ns}`);
}

function onPage(name, title, steps, options = {}) {
  test(title, async () => {
    const viewport = { width: 1280, height: 1000 };
    const page = await browser.newPage({ viewport, offline: true, ...options });
    const [address, trouble] = [pathToFileURL(`${name}.html`).href, []];
    page.on("pageerror", (error) => trouble.push(error.stack));
    page.on("console", (message) => trouble.push(message.text()));
    page.on("request", (request) => request.url() !== address && trouble.push(request.url()));
    await page.goto(address);
    await steps(page);
    const { SCREENSHOTS } = process.env;
    if (SCREENSHOTS) await page.screenshot({ path: `${SCREENSHOTS}/${title}.png` });
    assert.deepEqual(trouble, []);
    await page.close();
  });
}

const open = (page, name) => page.getByRole("tab", { name }).click();
const selected = (page) => page.textContent(`${ROWS}[aria-selected=true] .name`);
const sourceLine = (page) => page.textContent("#source .row[aria-selected=true]");
const caption = (page) => page.textContent(".caption .text");

async function press(page, ...keys) {
  for (const key of keys) await page.keyboard.press(key);
}

async function search(page, text) {
  await press(page, "/");
  await page.keyboard.type(text);
  await press(page, "Enter");
}

/** The rows in sight, each with its cells under their headings. */
function table(page) {
  return page.locator("#view .grid:visible").evaluate((grid) => {
    const titles = [...grid.querySelector(".head").children].map((cell) => cell.textContent);
    return [...grid.querySelector(".rows").children].map((row) => ({
      ...Object.fromEntries(titles.map((title, at) => [title, row.children[at].textContent])),
      name: row.querySelector(".name").textContent,
      level: Number(row.ariaLevel),
    }));
  });
}

const names = async (page) => (await table(page)).map(({ name }) => name);

for (const name of ["lock_table", "symbols"]) {
  onPage(name, `the trees of ${name} agree with the reports`, async (page) => {
    for (const metric of ["wait", "blame"]) {
      await page.selectOption("#metric", metric);
      for (const view of ["flat", "bottom-up", "top-down"]) {
        await open(page, view);
        await page.locator("#view .grid:visible").press("Home");
        const { roots, functions, total_ns } = report(name, view, metric);
        assertTime(await page.textContent("#total"), total_ns);
        const levels = [roots ?? functions];
        let compared = 0;
        for (const row of await table(page)) {
          const node = levels[row.level - 1]?.find((one) => one.function === row.name);
          levels[row.level] = node?.children;
          assertTime(row[`exclusive ${metric}`], node?.exclusive_ns ?? 0);
          if (node) assertTime(row[`inclusive ${metric}`], node.inclusive_ns);
          compared += Number(node !== undefined);
        }
        assert.ok(compared >= 3);
      }
    }
  });
}

onPage("lock_table", "it opens on the hot path, and the keys walk the tree", async (page) => {
  const { holders } = report("lock_table", "locks").locks[0];
  const flat = report("lock_table", "flat").functions;
  const hottest = flat.find(({ module }) => module !== null).function;
  assert.equal(await selected(page), hottest);
  assert.match(await sourceLine(page), /s.*(unlock|HOLD_UP)/);
  assert.ok((await names(page)).includes(holders[0].function));

  await press(page, "ArrowLeft");
  assert.equal(await selected(page), "main");
  await press(page, "ArrowLeft");
  assert.ok(!(await names(page)).includes(hottest));
  await press(page, "ArrowRight", "ArrowRight");
  assert.equal(await selected(page), hottest);
  await press(page, "Home", "ArrowLeft", "Enter");
  assert.equal(await selected(page), hottest);

  await press(page, "m");
  assert.equal(await page.inputValue("#metric"), "wait");
  assert.match(await sourceLine(page), /pthread_mutex_lock/);
  await press(page, "5");
  assert.equal(await selected(page), report("lock_table", "locks").locks[0].name);
  await page.getByRole("tab", { name: "Locks" }).focus();
  await press(page, "ArrowRight");
  assert.equal(await page.textContent("[role=tab][aria-selected=true]"), "Candidates");

  const before = await page.locator("#source").boundingBox();
  await page.focus("#divider");
  await press(page, "ArrowUp");
  assert.ok((await page.locator("#source").boundingBox()).height > before.height);
});

onPage("lock_table", "headings sort and the search narrows", async (page) => {
  await open(page, "Flat");
  const heading = (name) => page.locator("#view .grid:visible").getByRole("button", { name });
  await heading(/^wait/).click();
  assert.equal((await names(page))[0], report("lock_table", "flat", "wait").functions[0].function);
  await search(page, "HOLDS_");
  assert.match(await page.textContent("#view .grid:visible .empty"), /No function matches/);
  await search(page, "holds_");
  await heading("function").click();
  const holders = ["holds_cache", "holds_often", "holds_session", "holds_stripe"];
  const functions = async () => (await names(page)).filter((name) => !name.startsWith("heap lock"));
  assert.deepEqual(await functions(), holders);
  await heading("function").click();
  assert.deepEqual(await functions(), holders.toReversed());

  await open(page, "Top-down");
  await search(page, "stripe");
  assert.equal(await selected(page), "holds_stripe");
  assert.ok(!(await names(page)).includes("holds_cache"));
  await press(page, "/", "Escape");
  assert.ok((await names(page)).includes("holds_cache"));
});

onPage("lock_table", "a lock shows who made whom wait", async (page) => {
  const { locks } = report("lock_table", "locks");
  await open(page, "Locks");
  const rows = await table(page);
  assert.equal(rows.length, locks.length);
  for (const lock of locks)
    assertTime(rows.find(({ name }) => name === lock.name).wait, lock.wait_ns);

  await page.locator(ROWS, { hasText: "choppy" }).click();
  const choppy = locks.find(({ name }) => name === "choppy");
  const first = (name) => page.getByRole("group", { name }).getByRole("button").first();
  assert.match(await first("Holders").textContent(), /holds_often/);
  assertTime(await first("Holders").textContent(), choppy.holders[0].blame_ns);
  await first("Waiters").click();
  assert.match(await sourceLine(page), /mutex_lock\(&choppy\)/);

  await page.getByRole("button", { name: "waiters' contexts" }).click();
  assert.equal(await selected(page), "waits_often");
  assertTime(await page.textContent("#total"), choppy.wait_ns);
  await page.selectOption("#lock", "all");
  await open(page, "Candidates");
  const { candidates } = report("lock_table", "candidates");
  assert.deepEqual(
    await names(page),
    candidates.map((one) => one.function),
  );
  assert.ok((await page.textContent(".reasons")).includes(candidates[0].policy_reason));
  await open(page, "Threads");
  await page.selectOption("#metric", "blame");
  assertTime((await table(page))[0].blame, report("lock_table", "threads").threads[0].blame_ns);
  await open(page, "Locks");
});

onPage(
  "lock_table",
  "the flamegraph zooms, in the dark and in the light",
  async (page) => {
    const paper = () => page.evaluate(() => getComputedStyle(document.body).backgroundColor);
    const picture = () => page.locator("canvas").evaluate((canvas) => canvas.toDataURL());
    await open(page, "Flamegraph");
    const [whole, dark] = [await picture(), await paper()];
    const path = [];
    for (
      let level = report("lock_table", "top-down").roots;
      level.length > 0;
      level = level[0].children
    ) {
      path.push(level);
    }
    const [widest, next] = path.at(-1);
    const click = (x) => page.click("canvas", { position: { x, y: 20 * path.length + 10 } });
    await click(5);
    assertTime(await caption(page), widest.inclusive_ns);
    await click(1200);
    assert.ok((await caption(page)).includes(widest.function));
    assert.equal(await page.textContent("#source .heading .name"), widest.function);
    await press(page, "Backspace", "ArrowDown", "ArrowRight", "Enter");
    assert.ok((await caption(page)).includes(next.function));
    await press(page, "Escape");
    assert.equal(await picture(), whole);

    await page.uncheck("#dark");
    assert.ok((await paper()) !== dark && (await picture()) !== whole);
    await page.check("#dark");
    await search(page, next.function);
    assert.notEqual(await picture(), whole);
    assertTime(await page.textContent("#total"), next.inclusive_ns);
  },
  { colorScheme: "dark" },
);

onPage("odd_names", "odd names stay text", async (page) => {
  assert.equal(await selected(page), String.raw`# </script>\x1b[2J\xff; 7`);
  await open(page, "Threads");
  assert.ok((await names(page)).includes(String.raw`\x1b]0;x\x07\n\u{9b}\xfe`));
  await open(page, "Locks");
  assert.equal(await selected(page), "lock;<b>&amp; 12");
  assert.equal(await page.locator("b").count(), 0);
});

onPage("long_names", "long names are short until asked for", async (page) => {
  const heading = () => page.textContent("#source .heading .name");
  assert.ok((await heading()).length < 100);
  assert.match(await sourceLine(page), /<\/script><script>document.title/);
  assert.doesNotMatch(await page.title(), /taken/);
  await page.check("#full-names");
  for (const view of ["Locks", "Top-down"]) {
    await open(page, view);
    assert.ok((await heading()).length > 10_000);
    assert.equal(await page.evaluate(() => document.documentElement.scrollWidth), 1280);
  }
});

onPage("empty", "no contention is a result in every view", async (page) => {
  assert.match(await page.textContent("h1"), /No contention/);
  await press(page, ..."765321", "ArrowDown", "Enter", "4", "ArrowDown", "Enter");
  assert.match(await caption(page), /no blame/);
});

onPage("stuck", "a deadlock leads the page", async (page) => {
  assert.match(await page.innerText("#warnings"), /Deadlock of 2 threads[^]*held by/);
});

onPage("job", "a job has a row for each process, and a deep stack opens", async (page) => {
  assert.match(await page.textContent("#source .warning"), /app.c is missing/);
  await open(page, "Processes");
  assert.deepEqual(
    (await table(page)).map(({ rank }) => rank),
    ["2", "1", "0"],
  );
  await press(page, "m", "m", "2");
  await search(page, "main");
  await press(page, "Enter", "End");
  assert.equal((await table(page)).at(-1).level, 3000);
});

onPage("large", "of 100,000 contexts only those in sight are drawn", async (page) => {
  for (const key of "12345") {
    await press(page, key, "End");
    assert.ok((await page.locator("*").count()) < 5000);
  }
  await press(page, "3", "Home");
  assert.equal(await page.getAttribute("#view .grid:visible", "aria-rowcount"), "1001");
  assert.match(await page.textContent("#source .heading"), /without source text/);
  await search(page, "step_4995");
  assert.match(await selected(page), /step_4995$/);
  await press(page, "4");
});

onPage("lock_table", "each lock's waiting over time is drawn", async (page) => {
  await open(page, "Over time");
  const locks = report("lock_table", "locks").locks.filter((lock) => lock.over_time);
  const names = locks.map((lock) => lock.name);
  assert.deepEqual(await page.locator(".chart h2 code").allTextContents(), names);
  const bars = page.locator(".chart").first().locator(".waiting");
  assert.equal(await bars.count(), locks[0].over_time.wait_ns.filter((ns) => ns > 0).length);
  await search(page, "choppy");
  assert.deepEqual(await page.locator(".chart h2 code").allTextContents(), ["choppy"]);
});
