// What surrounds the views and knows nothing of the profile: the theme and the divider.

import { byId } from "./dom.js";

/** @param {() => void} repaint */
export function offerThemes(repaint) {
  const toggle = byId("dark", HTMLInputElement);
  const preference = matchMedia("(prefers-color-scheme: dark)");
  const apply = (/** @type {boolean} */ isDark) => {
    toggle.checked = isDark;
    document.documentElement.dataset.theme = isDark ? "dark" : "light";
    repaint();
  };
  toggle.addEventListener("change", () => apply(toggle.checked));
  preference.addEventListener("change", () => apply(preference.matches));
  apply(preference.matches);
}

/** @param {number} upper the view's percentage of the height, to begin with */
export function offerResizing(upper) {
  const [divider, panes] = [byId("divider", HTMLElement), byId("panes", HTMLElement)];
  const resize = (/** @type {number} */ percentage) => {
    divider.ariaValueNow = String(Math.round(Math.min(Math.max(percentage, 15), 95)));
    panes.style.setProperty("--upper", `${divider.ariaValueNow}%`);
  };
  divider.addEventListener("pointerdown", ({ pointerId }) => divider.setPointerCapture(pointerId));
  divider.addEventListener("pointermove", ({ pointerId, clientY }) => {
    const { top, height } = panes.getBoundingClientRect();
    if (divider.hasPointerCapture(pointerId)) resize((100 * (clientY - top)) / height);
  });
  divider.addEventListener("keydown", ({ key }) => {
    const step = Number(key === "ArrowDown") - Number(key === "ArrowUp");
    resize(Number(divider.ariaValueNow) + 5 * step);
  });
  resize(upper);
}
