// @ts-check
// How a device is doing and how it is labelled, as both views show it.

/** @import { Condition, Device } from "./types.js" */
import { element } from "./dom.js";
import { labelPairs } from "./format.js";
import { labelHash } from "./view.js";

/** @type {Map<Condition, string>} */
export const CONDITIONS = new Map([["up", "Up"], ["down", "Down"], ["degraded", "Missing values"], ["pending", "Not polled yet"]]);

/** @type {(cause: string) => string} */
export const causeName = (cause) => cause.replaceAll("_", " ");

/** @type {(device: Device) => HTMLElement} */
export const badge = ({ condition, cause }) =>
  element("span", `badge ${condition}`, CONDITIONS.get(condition) ?? condition, cause && `: ${causeName(cause)}`);

/** @type {(device: Device) => HTMLElement[]} */
export const labelLinks = ({ labels }) => labelPairs(labels).map((label) =>
  element("a", { class: "tag", href: labelHash(label), title: "Show the devices with this label", "data-key": label }, label));
