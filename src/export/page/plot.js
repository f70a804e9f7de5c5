// @ts-check
// Draws values over time, and tells the one under the pointer.

/** @import { Numeric } from "./numbers.js" */
import { byId, closest, element, show, svg } from "./dom.js";
import { clock } from "./format.js";
import { difference } from "./numbers.js";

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
export function rangeOf({ points, describe }) {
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
export function drawPlot(id, plot) {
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
export function followPointer(plotOf) {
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
