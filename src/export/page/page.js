// @ts-check
// The status page. Text from devices and inventories only ever becomes text nodes.

/**
 * @typedef {"down" | "degraded" | "pending" | "up"} Condition
 * @typedef {{ name: string, condition: Condition, reason: ?string, address: string, serial: string,
 *   identifier: string, labels: Record<string, string>, last_success: ?number, rtt_seconds: ?number,
 *   loss: ?number, polls: number, poll_failures: number, retransmits: number,
 *   list_mismatch: ?string }} Device
 * @typedef {{ now: number, counts: Record<Condition, number>, total: number, matching: number,
 *   offset: number, devices: Device[] }} Fleet
 * @typedef {{ index: number, name: string, labels: Record<string, string>, description: ?string,
 *   unit: ?string, text: ?string, state: ?string, error: ?string }} Entry
 * @typedef {{ answered: boolean, rtt_seconds: ?number }} Poll
 * @typedef {Device & { now: number, entries: Entry[], recent_polls: Poll[] }} Details
 */

const PAGE_SIZE = 50;
const REFRESH_MS = 2000;
const TYPING_MS = 150;
const PATIENCE_MS = 10_000;
const NONE = "–";
/** @type {[Condition, string][]} */
const CONDITIONS = [["up", "Up"], ["down", "Down"], ["degraded", "Missing values"], ["pending", "Not polled yet"]];

/** @type {(id: string) => HTMLElement} */
const byId = (id) => /** @type {HTMLElement} */ (document.getElementById(id));
const search = /** @type {HTMLInputElement} */ (byId("search"));

/** @type {(tag: string, className: string, ...children: (Node | string)[]) => HTMLElement} */
function element(tag, className, ...children) {
  const made = document.createElement(tag);
  made.className = className;
  made.append(...children);
  return made;
}

/**
 * Leaves what has not changed in place, and with it the reader's focus and selection.
 * @type {(parent: Node, wanted: Node[]) => void}
 */
function patch(parent, wanted) {
  wanted.forEach((node, at) => {
    const old = parent.childNodes[at];
    if (!old) parent.appendChild(node);
    else if (old.isEqualNode(node)) return;
    else if (old.cloneNode().isEqualNode(node.cloneNode())) patch(old, [...node.childNodes]);
    else old.replaceWith(node);
  });
  while (parent.childNodes.length > wanted.length) parent.lastChild?.remove();
}

/** @type {(id: string, ...children: (Node | string)[]) => void} */
const show = (id, ...children) => patch(byId(id), [...element("div", "", ...children).childNodes]);

// The view is kept in the URL, so that it can be shared and the back button works.
/** @type {() => URLSearchParams} */
const view = () => new URLSearchParams(location.hash.slice(1));

/** @type {(changes: Record<string, string>) => string} */
function hashWith(changes) {
  const pairs = Object.entries({ ...Object.fromEntries(view()), ...changes });
  return `#${new URLSearchParams(pairs.filter(([, value]) => value))}`;
}

/** @type {() => number} */
const offset = () => Math.max(0, Math.floor(Number(view().get("offset"))) || 0);

/** @type {(count: number) => string} */
const integer = (count) => count.toLocaleString("en");

/** @type {(seconds: ?number) => string} */
const milliseconds = (seconds) => (seconds === null ? NONE : `${Number((seconds * 1000).toPrecision(3))} ms`);

/** @type {(share: ?number) => string} */
const percent = (share) => (share === null ? NONE : `${(share * 100).toFixed(1)}%`);

/** @type {(then: ?number, now: number) => string} */
function ago(then, now) {
  if (then === null) return "never";
  const seconds = Math.max(0, now - then);
  /** @type {[number, string][]} */
  const units = [[86400, "d"], [3600, "h"], [60, "min"]];
  const [size, unit] = units.find(([size]) => seconds >= size) ?? [1, "s"];
  return `${Math.floor(seconds / size)} ${unit} ago`;
}

/** @type {(owner: { labels: Record<string, string> }) => string[]} */
const labelsOf = ({ labels }) => Object.entries(labels).map(([name, value]) => `${name}=${value}`);

/** @type {(device: Device) => HTMLElement[]} */
const stateOf = ({ condition, reason }) => [
  element("span", `badge ${condition}`, CONDITIONS.find(([known]) => known === condition)?.[1] ?? condition),
  element("span", "reason", reason ?? ""),
];

/** @type {(title: string, figure: string, tone?: string) => HTMLElement} */
const tile = (title, figure, tone = "") => element("div", tone, element("dt", "", title), element("dd", "", figure));

/** @type {(device: Device, now: number) => HTMLElement} */
function deviceRow(device, now) {
  const link = element("a", "", device.name);
  link.setAttribute("href", hashWith({ device: device.name }));
  return element(
    "tr", "",
    element("td", "", link),
    element("td", "", ...stateOf(device)),
    element("td", "wide", device.address || NONE),
    element("td", "wide quiet", labelsOf(device).join(" ")),
    element("td", "wide number", milliseconds(device.rtt_seconds)),
    element("td", "wide number", percent(device.loss)),
    element("td", "number", ago(device.last_success, now)),
  );
}

/** @type {(fleet: Fleet) => void} */
function showFleet({ now, counts, total, matching, offset, devices }) {
  document.title = counts.down ? `${integer(counts.down)} down · MarathonTP` : "MarathonTP";
  show("headline", `${integer(counts.up + counts.degraded)} of ${integer(total)} devices are up`);
  show("bar", ...CONDITIONS.filter(([condition]) => counts[condition]).map(([condition]) => {
    const share = element("div", condition);
    share.style.flexGrow = String(counts[condition]);
    return share;
  }));
  show("counts", ...CONDITIONS.map(([condition, title]) => tile(title, integer(counts[condition]), counts[condition] ? condition : "")));
  const end = offset + devices.length;
  show("range", devices.length ? `${integer(offset + 1)}–${integer(end)} of ${integer(matching)}` : "No devices here");
  byId("previous").toggleAttribute("disabled", offset === 0);
  byId("next").toggleAttribute("disabled", end >= matching);
  show("devices", ...devices.map((device) => deviceRow(device, now)));
}

/** @type {(entry: Entry) => HTMLElement} */
function entryRow({ index, name, labels, description, unit, text, state, error }) {
  const value = text === null
    ? [element("span", error ? "error degraded" : "quiet", error ?? NONE)]
    : [state ?? text, element("span", "quiet", state ? ` (${text})` : ` ${unit?.replaceAll("_", " ") ?? ""}`)];
  return element(
    "tr", "",
    element("td", "wide quiet", String(index)),
    element("td", "", name, element("span", "quiet", labelsOf({ labels }).map((label) => ` ${label}`).join(""))),
    element("td", "", ...value),
    element("td", "wide quiet", description ?? ""),
  );
}

/** @type {(polls: Poll[]) => void} */
function showPolls(polls) {
  const slowest = Math.max(0, ...polls.map((poll) => poll.rtt_seconds ?? 0));
  byId("polls").hidden = polls.length === 0;
  show("caption", `Round trips of recent polls${slowest ? `, up to ${milliseconds(slowest)}` : ""}`);
  show("plot", ...polls.map(({ answered, rtt_seconds: time }) => {
    const bar = element("div", time !== null ? "timed" : answered ? "degraded" : "down");
    bar.style.height = `${time === null ? 100 : (100 * time) / slowest}%`;
    bar.title = milliseconds(time);
    return bar;
  }));
}

/** @type {(device: Details) => void} */
function showDevice(device) {
  document.title = `${device.name} · MarathonTP`;
  byId("back").setAttribute("href", hashWith({ device: "" }));
  show("name", device.name);
  show("identity", [device.address, device.identifier, device.serial, ...labelsOf(device)].filter(Boolean).join(" · "));
  const mismatch = device.list_mismatch && element("span", "error degraded", ` List mismatch: ${device.list_mismatch}`);
  show("state", ...stateOf(device), mismatch || "");
  show(
    "figures",
    tile("Last heard", ago(device.last_success, device.now)),
    tile("Round trip", milliseconds(device.rtt_seconds)),
    tile("Loss", percent(device.loss)),
    tile("Failed polls", `${integer(device.poll_failures)} of ${integer(device.polls)}`),
  );
  showPolls(device.recent_polls);
  show("entries", ...device.entries.map(entryRow));
}

let latestRequest = 0;
let timer = 0;

/** @type {(delay: number) => void} */
function refreshIn(delay) {
  clearTimeout(timer);
  timer = setTimeout(refresh, delay);
}

/** @type {() => Promise<void>} */
async function refresh() {
  const request = ++latestRequest;
  const device = view().get("device");
  const query = new URLSearchParams(
    device ? { device } : { search: view().get("search") ?? "", offset: String(offset()), limit: String(PAGE_SIZE) },
  );
  let notice = "";
  try {
    const response = await fetch(`api/devices?${query}`, { signal: AbortSignal.timeout(PATIENCE_MS) });
    const body = await (response.ok ? response.json() : response.text());
    if (request !== latestRequest) return;
    if (response.ok) (device ? showDevice : showFleet)(body);
    else notice = `The master says: ${body}`;
    byId("fleet").hidden = !response.ok || device !== null;
    byId("device").hidden = !response.ok || device === null;
  } catch {
    notice = "The master does not answer, so what you see may be out of date.";
  }
  show("notice", notice);
  byId("notice").hidden = !notice;
  if (!document.hidden) refreshIn(REFRESH_MS);
}

/** @type {() => void} */
function followUrl() {
  search.value = view().get("search") ?? "";
  refreshIn(0);
}

search.addEventListener("input", () => {
  history.replaceState(null, "", hashWith({ search: search.value, offset: "" }));
  refreshIn(TYPING_MS);
});
for (const [id, step] of Object.entries({ previous: -PAGE_SIZE, next: PAGE_SIZE })) {
  byId(id).addEventListener("click", () => (location.hash = hashWith({ offset: String(Math.max(0, offset() + step)) })));
}
addEventListener("hashchange", followUrl);
document.addEventListener("visibilitychange", () => refreshIn(0));
followUrl();
