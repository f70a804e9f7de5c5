// @ts-check
// Numbers that keep every digit of a 64-bit integer.

/** @import { Reading } from "./types.js" */
/** @typedef {number | bigint} Numeric */

/** @type {(text: string) => Numeric} */
export const parseNumber = (text) => (/^[-+]?\d+$/.test(text) ? BigInt(text) : Number(text));

/**
 * A boolean is 0 or 1. A string has no number.
 * @type {(reading: Reading) => ?Numeric}
 */
export function numberOf({ type, text }) {
  if (text === null || type === "string") return null;
  return type === "boolean" ? Number(text === "True") : parseNumber(text);
}

/**
 * Rounds only after it has subtracted.
 * @type {(left: Numeric, right: Numeric) => number}
 */
export const difference = (left, right) =>
  typeof left === "bigint" && typeof right === "bigint" ? Number(left - right) : Number(left) - Number(right);

/**
 * The shortest text for what a `single` holds once it is given `text`.
 * @type {(text: string) => string}
 */
export function asSingle(text) {
  const held = Math.fround(Number(text));
  const spellings = Array.from({ length: 9 }, (_, at) => Number(held.toPrecision(at + 1)));
  return String(spellings.find((number) => Math.fround(number) === held) ?? text);
}
