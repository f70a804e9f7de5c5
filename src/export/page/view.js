// @ts-check
// The view, which is kept in the address bar so that it can be shared and the back button works,
// and the badges and label links that both the fleet and a device show.

/** @import { Condition, Device } from "./api.js" */
import { element } from "./dom.js";
import { labelPairs } from "./format.js";

/** @typedef {Record<string, string | string[] | null>} Changes `null` removes a parameter. */

export const PAGE_SIZE = 50;
const FLEET_PARAMETERS = ["search", "label", "condition", "cause", "column", "unit", "per", "sort", "order", "offset"];
const DEVICE_PARAMETERS = { device: null, find: null, exact: null };

/** @type {() => URLSearchParams} */
export const view = () => new URLSearchParams(location.hash.slice(1));

/** @type {(changes: Changes) => string} */
export function hashWith(changes) {
  const parameters = view();
  for (const [name, values] of Object.entries(changes)) {
    parameters.delete(name);
    for (const value of [values ?? []].flat()) parameters.append(name, value);
  }
  return `#${parameters}`;
}

/** @type {(changes?: Changes) => string} */
export const fleetHash = (changes = {}) => hashWith({ ...DEVICE_PARAMETERS, ...changes });

/**
 * Another filter or order starts at the first page.
 * @type {(changes: Changes) => string}
 */
export const firstPageHash = (changes) => fleetHash({ offset: null, ...changes });

/** @type {(label: string) => string} */
const labelHash = (label) => firstPageHash({ label: [...new Set([...view().getAll("label"), label])] });

/** @type {(column: string, unit: ?string) => string} */
export const columnHash = (column, unit) =>
  firstPageHash({ column, unit: unit ?? "", per: null, sort: "value", order: "desc" });

/**
 * What to ask the master for this view.
 * @type {() => string}
 */
export function viewQuery() {
  const device = view().get("device");
  const ofFleet = [...view()].filter(([name]) => FLEET_PARAMETERS.includes(name));
  return String(new URLSearchParams(device ? { device } : [...ofFleet, ["limit", String(PAGE_SIZE)]]));
}

/**
 * Changes the view without a step for the back button, as typing should.
 * @type {(hash: string) => void}
 */
export function replaceView(hash) {
  history.replaceState(null, "", hash);
  dispatchEvent(new Event("viewreplaced"));
}

/** @type {Map<Condition, string>} */
export const CONDITIONS = new Map([["up", "Up"], ["down", "Down"], ["degraded", "Missing values"], ["pending", "Awaiting readings"]]);

/** @type {(cause: string) => string} */
export const causeName = (cause) => cause.replaceAll("_", " ");

/** @type {(device: Device) => HTMLElement} */
export const badge = ({ condition, cause }) =>
  element("span", `badge ${condition}`, CONDITIONS.get(condition) ?? condition, cause && `: ${causeName(cause)}`);

/** @type {(device: Device) => HTMLElement[]} */
export const labelLinks = ({ labels }) => labelPairs(labels).map((label) =>
  element("a", { class: "tag", href: labelHash(label), title: "Show the devices with this label", "data-key": label }, label));
