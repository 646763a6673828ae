// Numbers and places, written as the reports write them.

/** @param {number} number */
export function count(number) {
  return Math.round(number).toLocaleString("en-US");
}

/**
 * @param {number} number
 * @param {string} noun
 */
export function plural(number, noun) {
  return `${count(number)} ${noun}${number === 1 ? "" : "s"}`;
}

/** @param {number} ns */
export function duration(ns) {
  if (ns < 1000) return `${ns} ns`;
  const [size, unit] = ns < 999.5e3 ? [1e3, "µs"] : ns < 999.5e6 ? [1e6, "ms"] : [1e9, "s"];
  const value = ns / size;
  return `${value < 99.95 ? value.toFixed(value < 9.995 ? 2 : 1) : count(value)} ${unit}`;
}

/** @param {number} fraction */
export function percent(fraction) {
  return fraction > 0 && fraction < 0.0005 ? "<0.1%" : `${(100 * fraction).toFixed(1)}%`;
}

/** @param {string} path */
export function baseName(path) {
  return path.slice(path.lastIndexOf("/") + 1);
}

/**
 * @param {string} text
 * @param {number} room
 */
export function truncated(text, room) {
  if (text.length <= room) return text;
  return `${text.slice(0, room - 1).replace(/[\ud800-\udbff]$/, "")}…`;
}

/**
 * Such as `bank.c:31`, or `bank.c:31-40` if `end` follows in the same function.
 * @param {Place} place
 * @param {Place | null} [end]
 */
export function whereabouts(place, end) {
  if (place.file === null) return baseName(place.module ?? "");
  const follows =
    end?.file === place.file &&
    end.function === place.function &&
    (end.line ?? 0) > (place.line ?? 0);
  return `${baseName(place.file)}:${place.line}${follows ? `-${end.line}` : ""}`;
}
