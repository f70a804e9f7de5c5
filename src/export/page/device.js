// @ts-check
// One device: who it is, and how its polls went.

/** @import { Details, Poll } from "./types.js" */
import { badge, labelLinks } from "./condition.js";
import { byId, element, show } from "./dom.js";
import { ago, quantityOrNone } from "./format.js";
import { decimal, duration } from "./units.js";
import { showValues } from "./values.js";
import { fleetHash } from "./view.js";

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
