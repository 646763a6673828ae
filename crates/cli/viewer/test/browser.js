// The system's Chromium, headless.

import { execSync } from "node:child_process";
import { chromium } from "playwright-core";

const executablePath = execSync("command -v chromium", { encoding: "utf8" }).trim();
export const browser = await chromium.launch({ executablePath });
