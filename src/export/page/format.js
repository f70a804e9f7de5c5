// @ts-check
// Readings, times and labels as text.

/** @import { Labels, Reading } from "./types.js" */
import { parseNumber } from "./numbers.js";
import { decimal, duration, quantity, unitName } from "./units.js";

export const NONE = "–";
/** Seconds since 1970, from 2001 to 2096. No duration is as long. */
const TIMESTAMPS = { min: 1e9, max: 4e9 };

/** @type {(labels: Labels) => string[]} */
export const labelPairs = (labels) => Object.entries(labels).map(([name, value]) => `${name}=${value}`);

/** @type {(seconds: number) => string} */
export const clock = (seconds) => new Date(seconds * 1000).toLocaleTimeString("en-GB");

/** @type {(then: ?number, now: number) => string} */
export const ago = (then, now) => (then === null ? "never" : `${duration(Math.floor(Math.max(0, now - then)))} ago`);

/** @type {(number: ?number, unit: string) => string} */
export const quantityOrNone = (number, unit) => (number === null ? NONE : quantity(number, unit));

/** @type {(count: number, noun: string) => string} */
export const counted = (count, noun) => `${decimal(count)} ${noun}${count === 1 ? "" : "s"}`;

/**
 * With every digit, in the entry's own unit.
 * @type {(reading: Pick<Reading, "type" | "text" | "state">, unit: ?string) => string}
 */
export function exact({ type, text, state }, unit) {
  if (text === null) return NONE;
  if (type === "string") return text || "(empty)";
  if (type === "boolean") return text.toLowerCase();
  return state === null ? `${text} ${unitName(unit)}`.trim() : `${state} (${text})`;
}

/** @type {(reading: Reading, unit: ?string) => string} */
export function readable(reading, unit) {
  const { id, type, kind, text, state } = reading;
  if (text === null || type === "string" || type === "boolean") return exact(reading, unit);
  const number = parseNumber(text);
  const isTime = unit === "seconds" && kind === "gauge" && /^\w*time/.test(id);
  if (isTime && number >= TIMESTAMPS.min && number < TIMESTAMPS.max) {
    return new Date(Number(number) * 1000).toLocaleString("en-GB", { dateStyle: "medium", timeStyle: "short" });
  }
  return state ?? quantity(number, unit);
}
