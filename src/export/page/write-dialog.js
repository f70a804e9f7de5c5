// @ts-check
// The steps of a write: value and token, confirmation, outcome. No refresh touches this dialog.

/** @import { Details, Entry } from "./types.js" */
/** @import { Outcome, Result } from "./write.js" */
import { byId, closest, element, fieldById, show } from "./dom.js";
import { exact } from "./format.js";
import { asSingle } from "./numbers.js";
import { controlFor } from "./write-control.js";
import { write } from "./write.js";

/** @typedef {"edit" | "confirm" | "sending" | "outcome"} Step */

/** @type {Record<Outcome, [tone: string, title: string, meaning: string]>} */
const OUTCOMES = {
  done: ["up", "Done", "The device took the value. It shows here once it has been read again."],
  delivered: ["timed", "Delivered", "The value arrived, over a link that does not say whether the device took it."],
  refused: ["down", "Refused", "The device answered with an error. If that came from a sink that failed or timed out, it may have acted all the same."],
  not_sent: ["down", "Not sent", "Nothing went to the device."],
  unconfirmed: ["degraded", "Not confirmed", "The device may have applied the value. Look before you write again."],
};
/** @type {Record<Step, string>} A held Enter key must not confirm, so it lands on Back. */
const FIRST_FOCUS = { edit: "write-value", confirm: "write-back", sending: "write-sending", outcome: "write-close" };

const dialog = /** @type {HTMLDialogElement} */ (byId("write"));
/** @type {Step} */
let step = "edit";
/** @type {?{ device: Details, entry: Entry }} As they were when the dialog opened. */
let target = null;

/** @type {(next: Step) => void} */
function enter(next) {
  step = next;
  for (const name of Object.keys(FIRST_FOCUS)) byId(`write-${name}`).hidden = name !== step;
  if (!dialog.open) dialog.showModal();
  byId(FIRST_FOCUS[step]).focus();
}

/** @type {(device: Details, entry: Entry) => void} */
function open(device, entry) {
  target = { device, entry };
  const { nodes, field, hint } = controlFor(entry);
  show("write-title", `Set ${entry.id}`);
  show("write-subject", [`On ${device.name}`, entry.description].filter(Boolean).join(" · "));
  byId("write-control").replaceChildren(...nodes);
  show("write-hint", hint);
  enter("edit");
  if (field.type === "text") field.select();
}

/**
 * The entry as it is now, unless it or its device has changed since the dialog opened.
 * @type {(latest: ?Details) => ?Entry}
 */
function unchangedEntry(latest) {
  if (!target || latest?.name !== target.device.name) return null;
  return latest.entries.find(({ fingerprint }) => fingerprint === target?.entry.fingerprint) ?? null;
}

/** @type {(latest: ?Details) => void} */
function askToConfirm(latest) {
  if (!target) return;
  const entry = unchangedEntry(latest) ?? { ...target.entry, text: null };
  const text = fieldById("write-value").value;
  const state = entry.states.find(({ name }) => name === text);
  show("write-from", exact(entry, entry.unit));
  const held = state?.text ?? (entry.type === "single" ? asSingle(text) : text);
  show("write-to", exact({ type: entry.type, text: held, state: state?.name ?? null }, entry.unit));
  enter("confirm");
}

/** @type {(result: Result) => void} */
function showOutcome({ outcome, message, isTokenRefused }) {
  if (isTokenRefused || !fieldById("write-keep").checked) fieldById("write-token").value = "";
  const [tone, title, meaning] = OUTCOMES[outcome];
  const cause = outcome !== "done" && outcome !== "delivered" && element("span", "note", message);
  show("write-result", element("p", `callout ${tone}`, element("b", "", title), ` ${meaning}`, cause));
  byId("write-again").hidden = outcome !== "not_sent" && outcome !== "refused";
  enter("outcome");
}

/** @type {(latest: ?Details) => Promise<void>} */
async function send(latest) {
  if (step !== "confirm" || !target) return;
  enter("sending");
  showOutcome(latest && unchangedEntry(latest)
    ? await write(latest, target.entry, fieldById("write-value").value, fieldById("write-token").value)
    : { outcome: "not_sent", message: "the device or the entry has changed since this dialog opened" });
}

/** @type {(latestDevice: () => ?Details) => void} */
export function listenToWrites(latestDevice) {
  byId("device").addEventListener("click", (event) => {
    const [id, device] = [closest(event, "[data-write]")?.dataset.write, latestDevice()];
    const entry = device?.entries.find((entry) => entry.id === id);
    // Escape, pressed twice, closes the dialog over a write that is under way.
    if (entry && step === "sending") enter(step);
    else if (entry && device) open(device, entry);
  });
  byId("write-edit").addEventListener("submit", (event) => {
    event.preventDefault();
    askToConfirm(latestDevice());
  });
  // The second half of a double click would land on a button of the next step.
  dialog.addEventListener("click", (event) => {
    if (event.detail < 2 || !closest(event, "button")) return;
    event.preventDefault();
    event.stopPropagation();
  }, { capture: true });
  byId("write-send").addEventListener("click", () => send(latestDevice()));
  for (const id of ["write-back", "write-again"]) byId(id).addEventListener("click", () => enter("edit"));
  for (const id of ["write-cancel", "write-close"]) byId(id).addEventListener("click", () => dialog.close());
  dialog.addEventListener("close", () => {
    if (!dialog.open && !fieldById("write-keep").checked) fieldById("write-token").value = "";
  });
  dialog.addEventListener("cancel", (event) => step === "sending" && event.preventDefault());
  addEventListener("beforeunload", (event) => step === "sending" && event.preventDefault());
  addEventListener("hashchange", () => step === "sending" || dialog.close());
  addEventListener("pagehide", () => (fieldById("write-token").value = ""));
}
