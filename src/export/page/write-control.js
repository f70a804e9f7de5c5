// @ts-check
// The control for an entry's new value, and the check of what was put in it.

/** @import { Entry } from "./types.js" */
import { element } from "./dom.js";
import { parseNumber } from "./numbers.js";
import { unitName } from "./units.js";

/** @typedef {{ nodes: HTMLElement[], field: HTMLInputElement, hint: string }} Control */

const MAX_STRING_BYTES = 512;
const SLIDER_STEPS = 100;
const TYPE_BOUNDS = new Map(Object.entries({
  byte: ["0", "255"],
  short: ["-32768", "32767"],
  ushort: ["0", "65535"],
  integer: ["-2147483648", "2147483647"],
  long: ["-9223372036854775808", "9223372036854775807"],
  single: ["-3.4028235e38", "3.4028235e38"],
  double: ["-1.7976931348623157e308", "1.7976931348623157e308"],
}));

/** @type {(entry: Entry) => boolean} */
const isInteger = ({ type }) => type !== "single" && type !== "double";

/** @type {(entry: Entry) => [string, string]} */
function boundsOf({ type, min, max }) {
  const [least, most] = TYPE_BOUNDS.get(type) ?? ["-Infinity", "Infinity"];
  return [min ?? least, max ?? most];
}

/**
 * Why `text` is no number for the entry, or nothing if it is.
 * @type {(entry: Entry, text: string) => string}
 */
function numberProblem(entry, text) {
  if (isInteger(entry) && !/^-?\d+$/.test(text)) return "Give a whole number, in digits alone.";
  if (!/^-?\d+(\.\d+)?(e[-+]?\d+)?$/i.test(text)) return "Give a number such as 2.5, with a point and no comma.";
  const [number, [min, max]] = [parseNumber(text), boundsOf(entry)];
  if (number < parseNumber(min)) return `The minimum is ${min}.`;
  return number > parseNumber(max) ? `The maximum is ${max}.` : "";
}

/** @type {(text: string) => string} */
function stringProblem(text) {
  if (/[{}:]/.test(text)) return "The protocol cannot carry { } or : in a string.";
  return new TextEncoder().encode(text).length > MAX_STRING_BYTES ? `It may have ${MAX_STRING_BYTES} bytes.` : "";
}

/** @type {(tag: string, attributes: Record<string, string | boolean>, ...children: Node[]) => HTMLInputElement} */
const valueField = (tag, attributes, ...children) => /** @type {HTMLInputElement} */ (
  element(tag, { id: "write-value", "aria-describedby": "write-hint", ...attributes }, ...children)
);

/** @type {(choices: string[], current: ?string) => Control} */
function menu(choices, current) {
  const field = valueField("select", { required: true }, ...choices.map((value) => element("option", { value }, value)));
  field.value = current ?? "";
  return { nodes: [field], field, hint: "" };
}

/** @type {(entry: Entry, field: HTMLInputElement) => HTMLElement} */
function slider(entry, field) {
  const [min, max] = boundsOf(entry);
  const fine = 10 ** Math.floor(Math.log10((Number(max) - Number(min)) / SLIDER_STEPS));
  const step = String(isInteger(entry) ? 1 : fine);
  const range = /** @type {HTMLInputElement} */ (element("input", { type: "range", min, max, step, "aria-label": "New value" }));
  range.value = field.value;
  range.addEventListener("input", () => {
    field.value = range.value;
    field.setCustomValidity(numberProblem(entry, field.value));
  });
  field.addEventListener("input", () => (range.value = field.value));
  return range;
}

/**
 * A number goes in a text field, since a number field drops a comma without a word and rounds a long.
 * @type {(entry: Entry, problemOf: (text: string) => string) => HTMLInputElement}
 */
function textField(entry, problemOf) {
  const field = valueField("input", { type: "text", autocomplete: "off", spellcheck: "false", value: entry.text ?? "" });
  const check = () => field.setCustomValidity(problemOf(field.value));
  field.addEventListener("input", check);
  check();
  return field;
}

/** @type {(entry: Entry) => Control} */
export function controlFor(entry) {
  const { type, states, text, state, min, max, unit } = entry;
  if (type === "boolean") return menu(["true", "false"], text && text.toLowerCase());
  if (states.length) return menu(states.filter((one) => !numberProblem(entry, one.text)).map(({ name }) => name), state);
  if (type === "string") {
    const field = textField(entry, stringProblem);
    return { nodes: [field], field, hint: "Text without { } or :" };
  }
  const field = textField(entry, (text) => numberProblem(entry, text));
  const [least, most] = boundsOf(entry).map(Number);
  // A phone's keypad for numbers has no minus sign.
  if (least >= 0 && isInteger(entry)) field.inputMode = "numeric";
  const hasSlider = min !== null && max !== null && least < most && Math.max(-least, most) <= Number.MAX_SAFE_INTEGER;
  const [from, to] = isInteger(entry) && type !== "long" ? boundsOf(entry) : [min, max];
  const hint = [isInteger(entry) ? "A whole number" : "A number", unit && `of ${unitName(unit)}`, from && `from ${from}`, to && `up to ${to}`];
  return { nodes: hasSlider ? [field, slider(entry, field)] : [field], field, hint: hint.filter(Boolean).join(" ") };
}
