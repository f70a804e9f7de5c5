// @ts-check
// The search box, and the menus for the column and the labels.

/** @import { Facets, Fleet } from "./types.js" */
/** @import { Reply } from "./api.js" */
import { read } from "./api.js";
import { byId, element, fieldById, show } from "./dom.js";
import { unitName } from "./units.js";
import { columnHash, firstPageHash, replaceView, view } from "./view.js";

const FACETS_LIFE_MS = 15_000;
/** One value in these units is no share of another. */
const INDIVISIBLE_UNITS = ["celsius", "fahrenheit", "dbm", "degrees", "percent", "ratio"];

/** @type {Facets} */
let facets = { columns: [], labels: [] };
let asked = { time: -Infinity, counts: "" };
/** @type {?string} That of the column which the master last gave. */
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
