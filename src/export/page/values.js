// @ts-check
// A device's values: a card for each name, with a row for each set of labels.

/** @import { Details, Entry } from "./types.js" */
/** @import { Trace } from "./history.js" */
/** @import { Plot, Point } from "./plot.js" */
import { byId, element, fieldById, show } from "./dom.js";
import { NONE, clock, exact, labelPairs, readable } from "./format.js";
import { historyOf } from "./history.js";
import { drawPlot, followPointer, rangeOf } from "./plot.js";
import { rate } from "./units.js";
import { columnHash, hashWith, replaceView, view } from "./view.js";

const SHORTEST_PLOT_SECONDS = 20;

/** @type {Map<string, Plot>} Those on the page, by their entry's id. */
const plots = new Map();

/** @type {(trace: Trace) => Point[]} */
const ratesOf = ({ samples }) => samples.flatMap(({ time, rate }, at) =>
  (rate === null ? [] : [{ time, value: rate, followsGap: samples[at - 1]?.rate === null }]));

/** @type {(entry: Entry, trace: Trace, start: number, end: number) => Plot} */
function plotOf(entry, trace, start, end) {
  const isCounter = entry.kind === "counter";
  /** @type {Plot["describe"]} */
  const describe = (value) => {
    if (isCounter) return rate(Number(value), entry.unit);
    const text = entry.type === "boolean" ? String(Boolean(value)) : String(value);
    return textOf({ ...entry, text, state: entry.states.find((state) => state.text === text)?.name ?? null });
  };
  const isStepped = entry.type === "boolean" || entry.states.length > 0 || entry.access === "read-write";
  return { points: isCounter ? ratesOf(trace) : trace.samples, start, end, isStepped, isFromZero: isCounter, describe };
}

/**
 * Lets a long name wrap at its underscores, and a long number between its groups.
 * @type {(text: string) => (Node | string)[]}
 */
const breakable = (text) => text.split(/(?=_)|(?<=,)/).flatMap((part) => [part, element("wbr", "")]);

/** @type {(entry: Entry) => string} */
const textOf = (entry) => (view().has("exact") ? exact : readable)(entry, entry.unit);

/** @type {(entry: Entry, trace: Trace) => HTMLElement} */
function figureOf(entry, trace) {
  if (entry.text === null) return element("div", "figure", element("b", "quiet", NONE));
  const title = `Index ${entry.index}: ${exact(entry, entry.unit)}`;
  if (entry.kind !== "counter") return element("div", "figure", element("b", { title, class: entry.type }, ...breakable(textOf(entry))));
  const perSecond = trace.isInterrupted ? null : trace.samples.at(-1)?.rate ?? null;
  return element(
    "div", "figure",
    perSecond === null ? element("span", "rate quiet", "no rate yet") : element("b", "rate", rate(perSecond, entry.unit)),
    element("span", { title, class: "note" }, `${textOf(entry)} in all`),
  );
}

/** @type {(entry: Entry, trace: Trace, isWritable: boolean) => HTMLElement} */
function row(entry, trace, isWritable) {
  const plot = plots.get(entry.id);
  const labels = labelPairs(entry.labels).join(" ");
  return element(
    "div", { class: "row", "data-key": entry.id },
    labels && element("span", "labels", labels),
    figureOf(entry, trace),
    isWritable && element("button", { type: "button", "data-write": entry.id, "aria-label": `Set ${entry.id}` }, "Set…"),
    plot ? drawPlot(entry.id, plot) : null,
    plot ? element("span", "note range", rangeOf(plot)) : null,
    entry.error && element("span", "note error degraded", entry.error),
  );
}

/** @type {(entries: Entry[]) => Entry[][]} */
function groupsOf(entries) {
  /** @type {Map<string, Entry[]>} */
  const groups = new Map(entries.map(({ name }) => [name, []]));
  for (const entry of entries) groups.get(entry.name)?.push(entry);
  return [...groups.values()];
}

/** @type {(entry: Entry) => boolean} */
function isSought({ id, description }) {
  const text = `${id} ${description ?? ""}`.toLowerCase();
  return (view().get("find") ?? "").toLowerCase().split(/\s+/).every((word) => text.includes(word));
}

/** @type {(device: Details) => void} */
export function showValues(device) {
  const history = historyOf(device.name);
  const start = history.start ?? device.now;
  const end = Math.max(device.now, start + SHORTEST_PLOT_SECONDS);
  const sought = device.entries.filter(isSought);
  plots.clear();
  for (const entry of sought.filter(({ type }) => type !== "string")) {
    plots.set(entry.id, plotOf(entry, history.trace(entry), start, end));
  }

  /** @type {(entries: Entry[]) => HTMLElement} */
  const card = (entries) => {
    const { name, unit, description } = entries[0];
    return element(
      "article", { class: "card", "data-key": name },
      element("h3", "", element("a", { href: columnHash(name, unit), title: "Compare across the fleet" }, ...breakable(name))),
      description && element("p", "note", description),
      ...entries.map((entry) => row(entry, history.trace(entry), device.writes_enabled && entry.access === "read-write")),
    );
  };
  const groups = groupsOf(sought);
  show("single-values", ...groups.filter((entries) => entries.length === 1).map(card));
  show("grouped-values", ...groups.filter((entries) => entries.length > 1).map(card));
  const absence = device.entries.length ? "No value matches." : "The master knows no entries of this device.";
  show("since", sought.length ? `Plotted since ${clock(start)}` : absence);
}

export function showValueControls() {
  const find = view().get("find") ?? "";
  if (fieldById("find").value !== find) fieldById("find").value = find;
  fieldById("exact").checked = view().has("exact");
}

export function listenToValueControls() {
  byId("find").addEventListener("input", () => replaceView(hashWith({ find: fieldById("find").value || null })));
  byId("exact").addEventListener("change", () => replaceView(hashWith({ exact: fieldById("exact").checked ? "1" : null })));
  followPointer((id) => plots.get(id));
}
