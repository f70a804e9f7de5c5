// @ts-check
// The status page: keeps what is shown in step with the address bar and the master.

/** @import { Details, Fleet, Reply } from "./api.js" */
import { read } from "./api.js";
import { listenToValueControls, showDevice, showValueControls } from "./device.js";
import { byId, element, show } from "./dom.js";
import { listenToControls, showControls, showFleet, updateControls } from "./fleet.js";
import { clock } from "./format.js";
import { historyOf } from "./history.js";
import { view, viewQuery } from "./view.js";
import { listenToWrites } from "./write.js";

const REFRESH_MS = 2000;
const TYPING_MS = 150;
/** After this long without an answer, the page no longer passes for live. */
const OVERDUE_MS = 5000;

/** @type {?{ query: string, body: Fleet | Details }} The answer that is on the page. */
let shown = null;
let latestRequest = 0;
let timer = 0;

/** @type {() => ?Details} */
const shownDevice = () => (shown && "entries" in shown.body ? shown.body : null);

/** @type {(...children: (Node | string)[]) => void} */
function showNotice(...children) {
  show("notice", ...children);
  byId("notice").hidden = !children.length;
  document.body.classList.toggle("stale", children.length > 0);
}

function showSections() {
  byId("device").hidden = !shownDevice();
  byId("results").hidden = byId("overview").hidden = !shown;
  // The controls stay, so that a failure takes nobody's typing away.
  byId("fleet").hidden = shown ? Boolean(shownDevice()) : Boolean(view().get("device"));
}

/** @type {(query: string, body: Fleet | Details) => void} */
function showAnswer(query, body) {
  const [isFirst, previous] = [shown === null, shownDevice()?.name];
  shown = { query, body };
  if ("entries" in body) {
    historyOf(body.name).record(body);
    showDevice(body);
  } else {
    showFleet(body);
    updateControls(body);
  }
  showNotice();
  showSections();
  if (isFirst || previous === shownDevice()?.name) return;
  // What had the focus is hidden now.
  const row = [...byId("devices").children].find((row) => row.getAttribute("data-key") === previous);
  scrollTo(0, 0);
  (shownDevice() ? byId("name") : row?.querySelector("a") ?? byId("headline")).focus();
}

/** @type {(query: string) => void} */
function showLoss(query) {
  // Another view's answer would be taken for this one's.
  if (shown?.query !== query) shown = null;
  document.title = "No answer · MarathonTP";
  showNotice(`The master does not answer.${shown ? ` What you see is from ${clock(shown.body.now)}.` : ""}`);
  showSections();
}

/** @type {(message: string) => void} */
function showRefusal(message) {
  shown = null;
  document.title = "MarathonTP";
  showNotice(`The master says: ${message}. `, element("a", { href: "#" }, "Show all devices"));
  showSections();
}

/** @type {() => Promise<void>} */
async function refresh() {
  const [request, query] = [latestRequest, viewQuery()];
  const isWanted = () => request === latestRequest && query === viewQuery();
  const overdue = setTimeout(() => isWanted() && showLoss(query), OVERDUE_MS);
  /** @type {Reply<Fleet | Details>} */
  const reply = await read(`api/devices?${query}`);
  clearTimeout(overdue);
  if (!isWanted()) return;
  // A device's plots go on in a hidden tab. The fleet has no history to keep.
  if (!document.hidden || view().get("device")) refreshIn(REFRESH_MS);
  if (reply.kind === "answered") showAnswer(query, reply.body);
  else if (reply.kind === "refused") showRefusal(reply.message);
  else showLoss(query);
}

/**
 * Any answer that is still on its way is dropped.
 * @type {(delay: number) => void}
 */
function refreshIn(delay) {
  latestRequest++;
  clearTimeout(timer);
  timer = setTimeout(refresh, delay);
}

/** @type {(delay: number) => void} */
function followView(delay) {
  showControls();
  showValueControls();
  const device = shownDevice();
  if (device && shown?.query === viewQuery() && !document.body.classList.contains("stale")) showDevice(device);
  refreshIn(delay);
}

listenToControls();
listenToValueControls();
listenToWrites(shownDevice);
addEventListener("hashchange", () => followView(0));
addEventListener("viewreplaced", () => followView(TYPING_MS));
document.addEventListener("visibilitychange", () => refreshIn(0));
followView(0);
