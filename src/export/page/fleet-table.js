// @ts-check
// The table of devices, with the chosen column.

/** @import { Column, Fleet, Line } from "./types.js" */
import { badge, labelLinks } from "./condition.js";
import { byId, element, show } from "./dom.js";
import { NONE, ago, exact, labelPairs, quantityOrNone, readable } from "./format.js";
import { firstPageHash, hashWith, view } from "./view.js";

/**
 * A click sorts in `firstOrder`, and the next one the other way.
 * @type {(title: string, className: string, sort: string, firstOrder: "asc" | "desc") => HTMLElement}
 */
function sortingHeader(title, className, sort, firstOrder) {
  const isSorted = (view().get("sort") ?? "condition") === sort;
  const isDescending = view().get("order") === "desc";
  const order = isSorted ? (isDescending ? "asc" : "desc") : firstOrder;
  return element(
    "th", { class: className, "aria-sort": isSorted && (isDescending ? "descending" : "ascending"), "data-key": sort },
    element("a", { href: firstPageHash({ sort, order }) }, title),
  );
}

/** @type {(line: Line, column: Column) => HTMLElement} */
function valueCell({ cell }, { name, unit }) {
  if (!cell?.text && cell?.text !== "") {
    return element("td", "value", element("span", "quiet", NONE), element("span", "note", cell?.error ?? ""));
  }
  const labels = labelPairs(cell.labels).join(" ");
  const row = cell.id === name
    ? labels
    : element("a", { href: firstPageHash({ column: cell.id }), title: "Compare only this row" }, labels);
  return element(
    "td", "value",
    element("b", { title: exact(cell, unit) }, readable(cell, unit)),
    cell.kind === "counter" && element("span", "quiet", " in all"),
    labels && element("span", "note", row, cell.rows > 1 && ` · 1 of ${cell.rows}`),
  );
}

/** @type {(line: Line, fleet: Fleet) => HTMLElement} */
const deviceRow = (line, { now, column }) => element(
  "tr", { "data-key": line.name },
  element("td", "name", element("a", { href: hashWith({ device: line.name }) }, line.name)),
  column && valueCell(line, column),
  element("td", "state", badge(line), element("span", "note", line.reason)),
  element("td", "wide quiet", line.address || NONE),
  element("td", "wide", element("div", "tags", ...labelLinks(line))),
  element("td", "wide number", quantityOrNone(line.rtt_seconds, "seconds")),
  element("td", "wide number", quantityOrNone(line.loss, "ratio")),
  element("td", "heard number", ago(line.last_success, now)),
);

/** @type {(fleet: Fleet) => void} */
export function showTable(fleet) {
  const { column, devices } = fleet;
  byId("table").classList.toggle("with-column", column !== null);
  show(
    "headers",
    sortingHeader("Device", "name", "name", "asc"),
    column && sortingHeader(column.per ? `${column.name} / ${column.per}` : column.name, "value", "value", "desc"),
    sortingHeader("State", "state", "condition", "asc"),
    element("th", "wide", "Address"),
    element("th", "wide", "Labels"),
    sortingHeader("Round trip", "wide number", "rtt", "desc"),
    sortingHeader("Loss", "wide number", "loss", "desc"),
    sortingHeader("Last heard", "heard number", "last_success", "asc"),
  );
  show("devices", ...devices.map((line) => deviceRow(line, fleet)));
}
