// @ts-check
// One device: who it is, how its polls went, and a card with plots for each name among its values.

/** @import { Details, Entry, Poll } from "./api.js" */
/** @import { Numeric } from "./format.js" */
/** @import { Trace } from "./history.js" */
import { byId, closest, element, fieldById, show, svg } from "./dom.js";
import { NONE, ago, clock, decimal, difference, duration, exact, labelPairs, quantityOrNone, rate, readable } from "./format.js";
import { historyOf } from "./history.js";
import { badge, columnHash, fleetHash, hashWith, labelLinks, replaceView, view } from "./view.js";

/** @type {(title: string, figure: string) => HTMLElement} */
const tile = (title, figure) => element("div", "tile", element("span", "", title), element("b", "", figure));

/** @type {(polls: Poll[]) => void} */
function showPolls(polls) {
  const slowest = Math.max(0, ...polls.map((poll) => poll.rtt_seconds ?? 0));
  byId("polls").hidden = polls.length === 0;
  show("caption", `Round trips of recent polls${slowest ? `, up to ${duration(slowest)}` : ""}`);
  show("round-trips", ...polls.map(({ answered, rtt_seconds: time }) => element("div", {
    class: time !== null ? "timed" : answered ? "degraded" : "down",
    style: `height: ${time === null ? 100 : (100 * time) / slowest}%`,
    title: quantityOrNone(time, "seconds"),
  })));
}

/** @type {(device: Details) => void} */
export function showDevice(device) {
  document.title = `${device.name} · MarathonTP`;
  byId("back").setAttribute("href", fleetHash());
  show("name", device.name);
  const identity = [device.address, device.identifier, device.serial].filter(Boolean).join(" · ");
  show("identity", badge(device), element("span", "quiet", identity), ...labelLinks(device));
  const problems = [device.reason, device.list_mismatch && `List mismatch: ${device.list_mismatch}`].filter(Boolean);
  show("problems", ...problems.map((text) => element("p", `callout ${device.condition === "down" ? "down" : "degraded"}`, text)));
  show(
    "figures",
    tile("Last heard", ago(device.last_success, device.now)),
    tile("Round trip", quantityOrNone(device.rtt_seconds, "seconds")),
    tile("Loss", quantityOrNone(device.loss, "ratio")),
    tile("Failed polls", `${decimal(device.poll_failures)} of ${decimal(device.polls)}`),
  );
  showPolls(device.recent_polls);
  showValues(device);
}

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
function showValues(device) {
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

/**
 * @typedef {{ time: number, value: Numeric, followsGap: boolean }} Point
 * @typedef {{ points: Point[], start: number, end: number, isStepped: boolean, isFromZero: boolean,
 *   describe: (value: Numeric) => string }} Plot
 */

const [WIDTH, HEIGHT] = [1000, 100];
/** How far from a point the pointer may be, as a share of the width. */
const REACH = 0.1;

/** @type {(points: Point[]) => [Numeric, Numeric]} */
const extremes = (points) => [
  points.reduce((least, { value }) => (value < least ? value : least), points[0].value),
  points.reduce((most, { value }) => (value > most ? value : most), points[0].value),
];

/** @type {(plot: Plot) => string} */
function rangeOf({ points, describe }) {
  if (!points.length) return "";
  const [least, most] = extremes(points).map(describe);
  return least === most ? "" : `${least} to ${most}`;
}

/**
 * The line, and the area under it. Each stretch between two gaps stands alone.
 * @type {(plot: Plot) => { line: string, area: string }}
 */
function pathsOf({ points, start, end, isStepped, isFromZero }) {
  const paths = { line: "", area: "" };
  if (!points.length) return paths;
  const [least, top] = extremes(points);
  const bottom = isFromZero ? 0 : least;
  const span = difference(top, bottom);
  /** @type {{ x: string, y: string }[][]} */
  const stretches = [];
  for (const { time, value, followsGap } of points) {
    const share = span > 0 && span < Infinity ? difference(value, bottom) / span : Number(top) === 0 ? 0 : 0.5;
    if (followsGap || !stretches.length) stretches.push([]);
    const x = (WIDTH * (time - start)) / (end - start);
    stretches[stretches.length - 1].push({ x: x.toFixed(1), y: (HEIGHT * (0.9 - 0.8 * share)).toFixed(1) });
  }
  for (const [first, ...rest] of stretches) {
    // The step of no length makes a lone point a dot.
    const line = `M${first.x} ${first.y}h0${rest.map(({ x, y }) => (isStepped ? `H${x}V${y}` : `L${x} ${y}`)).join("")}`;
    paths.line += line;
    paths.area += `${line}V${HEIGHT}H${first.x}Z`;
  }
  return paths;
}

/** @type {(id: string, plot: Plot) => HTMLElement} */
function drawPlot(id, plot) {
  const { line, area } = pathsOf(plot);
  const label = `Plot of ${id}: ${rangeOf(plot) || (plot.points.length ? "steady" : "empty")}`;
  return element(
    "div", { class: "plot", role: "img", "aria-label": label, "data-id": id },
    svg(
      "svg", { viewBox: `0 0 ${WIDTH} ${HEIGHT}`, preserveAspectRatio: "none" },
      svg("path", { class: "area", d: area }),
      svg("path", { class: "line", d: line }),
    ),
  );
}

/** @type {(plot: Plot, share: number) => ?Point} */
function pointAt({ points, start, end }, share) {
  /** @type {(point: Point) => number} */
  const distance = ({ time }) => Math.abs((time - start) / (end - start) - share);
  const near = points.filter((point) => distance(point) < REACH);
  return near.length ? near.reduce((best, point) => (distance(point) < distance(best) ? point : best)) : null;
}

/** @type {(plotOf: (id: string) => Plot | undefined) => void} */
function followPointer(plotOf) {
  const readout = byId("readout");
  addEventListener("pointermove", (event) => {
    const drawn = closest(event, ".plot");
    const plot = drawn && plotOf(drawn.dataset.id ?? "");
    const box = drawn?.getBoundingClientRect();
    const point = plot && box && pointAt(plot, (event.clientX - box.left) / box.width);
    readout.hidden = !point;
    if (!point) return;
    show("readout", element("b", "", plot.describe(point.value)), ` at ${clock(point.time)}`);
    const left = Math.min(event.clientX - readout.offsetWidth / 2, innerWidth - readout.offsetWidth);
    readout.style.translate = `${Math.max(0, left)}px ${box.top - readout.offsetHeight}px`;
  });
  for (const name of ["scroll", "hashchange"]) addEventListener(name, () => (readout.hidden = true));
}
