// @ts-check
// The fleet: how many devices are in each condition, their table, and its search box and menus.

/** @import { Column, Facets, Fleet, Line, Reply } from "./api.js" */
import { read } from "./api.js";
import { byId, element, fieldById, show } from "./dom.js";
import { NONE, ago, counted, decimal, exact, labelPairs, quantityOrNone, readable, unitName } from "./format.js";
import { CONDITIONS, PAGE_SIZE, badge, causeName, columnHash, firstPageHash, fleetHash, hashWith, labelLinks, replaceView, view } from "./view.js";

/**
 * A link that turns a filter on, or off again.
 * @type {(name: "condition" | "cause", value: string, className: string, ...children: (Node | string)[]) => HTMLElement}
 */
function filterLink(name, value, className, ...children) {
  const isOn = view().get(name) === value;
  const href = firstPageHash({ condition: null, cause: null, [name]: isOn ? null : value });
  return element("a", { class: className, href, "aria-current": isOn && "true", "data-key": value }, ...children);
}

/** @type {(fleet: Fleet) => void} */
function showCounts({ counts, causes, total }) {
  show("headline", `${decimal(counts.up + counts.degraded)} of ${counted(total, "device")} ${total === 1 ? "is" : "are"} up`);
  const present = [...CONDITIONS.keys()].filter((condition) => counts[condition]);
  show("bar", ...present.map((condition) => element("div", { class: condition, style: `flex-grow: ${counts[condition]}` })));
  show("counts", ...[...CONDITIONS].map(([condition, title]) => filterLink(
    "condition", condition, `tile ${counts[condition] ? condition : ""}`,
    element("span", "", title), element("b", "", decimal(counts[condition])),
  )));
  const chosen = view().get("cause");
  const shown = Object.entries({ ...(chosen === null ? {} : { [chosen]: 0 }), ...causes });
  show("causes", shown.length > 0 && element("span", "quiet", "Reasons for being down"), ...shown.map(([cause, count]) =>
    filterLink("cause", cause, "tag down", `${causeName(cause)} `, element("b", "", decimal(count)))));
}

/** @type {(id: string, offset: ?number) => void} */
function pointPager(id, offset) {
  // A disabled button would lose the focus.
  byId(id).setAttribute("aria-disabled", String(offset === null));
  byId(id).setAttribute("href", offset === null ? fleetHash() : fleetHash({ offset: offset ? String(offset) : null }));
}

/** @type {(fleet: Fleet) => void} */
export function showFleet(fleet) {
  const { counts, matching, offset, devices } = fleet;
  document.title = counts.down ? `${decimal(counts.down)} down · MarathonTP` : "MarathonTP";
  showCounts(fleet);
  const end = offset + devices.length;
  show("range", devices.length ? `${decimal(offset + 1)}–${decimal(end)} of ${decimal(matching)}` : "No devices here");
  pointPager("previous", offset ? Math.max(0, Math.min(offset, matching) - PAGE_SIZE) : null);
  pointPager("next", end < matching ? end : null);
  showTable(fleet);
}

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
function showTable(fleet) {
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

const FACETS_LIFE_MS = 15_000;
/** To divide two values in one of these units gives no meaningful share. */
const INDIVISIBLE_UNITS = ["celsius", "fahrenheit", "dbm", "degrees", "percent", "ratio"];

/** @type {Facets} */
let facets = { columns: [], labels: [] };
let asked = { time: -Infinity, counts: "" };
/** @type {?string} The column's unit in the master's last answer. */
let unit = null;

/** @type {(value: string, title: string) => HTMLElement} */
const option = (value, title) => element("option", { value, "data-key": value }, title);

/** @type {(id: string, chosen: string, ...options: HTMLElement[]) => void} */
function showMenu(id, chosen, ...options) {
  show(id, ...options);
  if (fieldById(id).value !== chosen) fieldById(id).value = chosen;
}

function showColumnMenus() {
  const [name, per] = [view().get("column"), view().get("per")];
  const chosen = name === null ? null : { name, unit: view().has("unit") ? view().get("unit") || null : per ? null : unit };
  const columns = new Map([...facets.columns, ...(chosen ? [chosen] : [])].map((column) => [
    JSON.stringify([column.name, column.unit]),
    column.unit ? `${column.name} (${unitName(column.unit)})` : column.name,
  ]));
  const options = [...columns].map(([key, title]) => option(key, title));
  showMenu("column", chosen ? JSON.stringify([chosen.name, chosen.unit]) : "", option("", "None"), ...options);

  const alike = facets.columns.filter((other) =>
    other.unit === chosen?.unit && other.name !== name?.split("{")[0] && !INDIVISIBLE_UNITS.includes(other.unit ?? ""));
  const divisors = new Set([...alike.map((other) => other.name), ...(per ? [per] : [])]);
  byId("per-field").hidden = !chosen || !divisors.size;
  showMenu("per", per ?? "", option("", "Nothing"), ...[...divisors].map((divisor) => option(divisor, divisor)));
}

function showLabelMenu() {
  const chosen = view().getAll("label");
  const offered = facets.labels.map(({ name, value }) => `${name}=${value}`);
  byId("label-field").hidden = !offered.length;
  show("label", option("", "Choose…"), ...offered.map((label) => option(label, label)));
  show("chosen-labels", ...chosen.map((label) => {
    const href = firstPageHash({ label: chosen.filter((other) => other !== label) });
    return element("a", { class: "tag", href, "aria-current": "true", "aria-label": `Remove the filter ${label}`, "data-key": label }, `${label} ×`);
  }));
}

export function showControls() {
  const search = view().get("search") ?? "";
  if (fieldById("search").value !== search) fieldById("search").value = search;
  showColumnMenus();
  showLabelMenu();
}

/**
 * Catalogs arrive as devices come up, so the menus are fetched again when the counts change.
 * @type {(fleet: Fleet) => Promise<void>}
 */
export async function updateControls(fleet) {
  unit = fleet.column?.unit ?? null;
  showControls();
  const asking = { time: performance.now(), counts: JSON.stringify([fleet.total, fleet.counts.pending]) };
  if (asking.counts === asked.counts && asking.time - asked.time < FACETS_LIFE_MS) return;
  asked = asking;
  /** @type {Reply<Facets>} */
  const reply = await read("api/devices/facets");
  if (reply.kind !== "answered" || asked !== asking) return;
  facets = reply.body;
  showControls();
}

/** @type {(id: string, hashFor: (value: string) => string) => void} */
const onChoice = (id, hashFor) => byId(id).addEventListener("change", () => (location.hash = hashFor(fieldById(id).value)));

export function listenToControls() {
  byId("search").addEventListener("input", () => replaceView(firstPageHash({ search: fieldById("search").value || null })));
  onChoice("column", (key) => {
    if (!key) return firstPageHash({ column: null, unit: null, per: null, sort: null, order: null });
    const [name, unit] = JSON.parse(key);
    return columnHash(name, unit);
  });
  onChoice("per", (per) => firstPageHash({ per: per || null, unit: view().get("unit") ?? unit ?? "" }));

  // Arrow keys change a closed menu at each step, so while it has the focus a choice replaces the last.
  /** @type {?string} */
  let lastChoice = null;
  onChoice("label", (label) => {
    const kept = view().getAll("label").filter((other) => other !== lastChoice && other !== label);
    lastChoice = label;
    return firstPageHash({ label: label ? [...kept, label] : kept });
  });
  byId("label").addEventListener("blur", () => {
    lastChoice = null;
    fieldById("label").value = "";
  });
}
