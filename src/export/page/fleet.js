// @ts-check
// The fleet at a glance: how many devices are in each condition, and which of them are listed.

/** @import { Fleet } from "./types.js" */
import { CONDITIONS, causeName } from "./condition.js";
import { byId, element, show } from "./dom.js";
import { showTable } from "./fleet-table.js";
import { counted } from "./format.js";
import { decimal } from "./units.js";
import { PAGE_SIZE, firstPageHash, fleetHash, view } from "./view.js";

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
