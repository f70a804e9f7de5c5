// @ts-check
// Numbers with their units, as people read them.

/** @import { Numeric } from "./numbers.js" */

const BINARY_PREFIXES = ["", "Ki", "Mi", "Gi", "Ti", "Pi", "Ei"];
const METRIC_PREFIXES = ["µ", "m", "", "k", "M", "G", "T"];
const METRIC_SYMBOLS = new Map(Object.entries({
  amperes: "A", hertz: "Hz", joules: "J", ohms: "Ω", pascals: "Pa", seconds: "s", volts: "V", watts: "W",
}));
const OTHER_SYMBOLS = new Map(Object.entries({
  celsius: " °C", fahrenheit: " °F", kelvin: " K", degrees: "°", percent: "%", dbm: " dBm", meters: " m",
  meters_per_second: " m/s",
}));
/** @type {[seconds: number, symbol: string][]} */
const TIME_UNITS = [[86400, "d"], [3600, "h"], [60, "min"], [1, "s"]];

/**
 * An integer in full, and a fraction to so many digits.
 * @type {(number: Numeric, digits?: number) => string}
 */
export function decimal(number, digits = 4) {
  if (typeof number === "bigint") return number.toLocaleString("en");
  const size = Math.abs(number);
  if (size >= 1e15 || (size > 0 && size < 1e-4)) return Number(number.toPrecision(digits)).toExponential();
  const wholeDigits = Math.trunc(size).toString().length;
  return (number + 0).toLocaleString("en", { maximumSignificantDigits: Math.max(digits, wholeDigits) });
}

/** @type {(size: number, base: number, least: number, most: number) => number} */
const exponentOf = (size, base, least, most) =>
  size === 0 ? 0 : Math.min(most, Math.max(least, Math.floor(Math.log2(size) / Math.log2(base))));

/** @type {(count: number) => string} */
function bytes(count) {
  // What would round to 1,024 of one prefix is 1 of the next.
  const exponent = exponentOf((Math.abs(count) * 1024) / 1023.5, 1024, 0, BINARY_PREFIXES.length - 1);
  return `${decimal(count / 1024 ** exponent, 3)} ${BINARY_PREFIXES[exponent]}B`;
}

/** @type {(number: number, symbol: string, digits?: number) => string} */
function metric(number, symbol, digits = 4) {
  const least = -METRIC_PREFIXES.indexOf("");
  const size = Number(Math.abs(number).toPrecision(digits));
  const exponent = exponentOf(size, 1000, least, least + METRIC_PREFIXES.length - 1);
  return `${decimal(number / 1000 ** exponent, digits)} ${METRIC_PREFIXES[exponent - least]}${symbol}`;
}

/** @type {(seconds: number) => string} */
export function duration(seconds) {
  if (seconds < 0) return `-${duration(-seconds)}`;
  if (seconds < 60) return metric(seconds, "s", 3);
  const at = TIME_UNITS.findIndex(([size]) => seconds >= size);
  const [[size, symbol], [smallerSize, smallerSymbol]] = TIME_UNITS.slice(at);
  const rest = Math.floor((seconds % size) / smallerSize);
  return `${decimal(Math.floor(seconds / size))} ${symbol}${rest ? ` ${rest} ${smallerSymbol}` : ""}`;
}

/** @type {(unit: ?string) => string} */
export const unitName = (unit) => unit?.replaceAll("_", " ") ?? "";

/** @type {(number: Numeric, unit: ?string) => string} */
export function quantity(number, unit) {
  if (!unit) return decimal(number);
  if (unit === "bytes") return bytes(Number(number));
  if (unit === "seconds") return duration(Number(number));
  if (unit === "ratio") return `${decimal(Number(number) * 100, 3)}%`;
  const symbol = METRIC_SYMBOLS.get(unit);
  return symbol ? metric(Number(number), symbol) : decimal(number) + (OTHER_SYMBOLS.get(unit) ?? ` ${unitName(unit)}`);
}

/**
 * Seconds in each second are a share of the time.
 * @type {(perSecond: number, unit: ?string) => string}
 */
export function rate(perSecond, unit) {
  if (unit === "seconds") return quantity(perSecond, "ratio");
  return `${unit === "bytes" ? bytes(perSecond) : quantity(Number(perSecond.toPrecision(3)), unit)}/s`;
}
