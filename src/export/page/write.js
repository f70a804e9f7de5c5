// @ts-check
// Sends one write, once, and says no more of it than is known.

/** @import { Details, Entry } from "./types.js" */
import { refusalOf, routeUrl } from "./api.js";

/**
 * @typedef {"done" | "delivered" | "refused" | "not_sent" | "unconfirmed"} Outcome
 * @typedef {{ outcome: Outcome, message: string, isTokenRefused?: boolean }} Result
 */

/** Longer than the master goes on trying. */
const PATIENCE_MS = 120_000;
const OUTCOMES = ["done", "delivered", "refused", "not_sent", "unconfirmed"];
const [TOKEN_REFUSALS, CONFLICT] = [[401, 403], 409];

/** @type {(device: Details, entry: Entry, value: string, token: string) => Request} */
const requestFor = (device, entry, value, token) => new Request(routeUrl("api/write"), {
  method: "POST",
  headers: {
    // A header takes bytes.
    Authorization: `Bearer ${String.fromCharCode(...new TextEncoder().encode(token))}`,
    "Content-Type": "application/json",
    // A browser repeats a request by itself if a kept connection breaks. By these the master knows.
    "Idempotency-Key": crypto.getRandomValues(new Uint32Array(4)).join("-"),
    "Marathontp-Run-Id": String(device.run_id),
  },
  body: JSON.stringify({ device: device.name, values: [{ entry: entry.id, value, fingerprint: entry.fingerprint }] }),
  redirect: "error",
  signal: AbortSignal.timeout(PATIENCE_MS),
});

/** @type {(response: Response) => Promise<Result>} */
async function resultOf(response) {
  const { ok, status } = response;
  if (ok) {
    const [{ outcome, message }] = (await response.json()).results;
    return { outcome: OUTCOMES.includes(outcome) ? outcome : "unconfirmed", message };
  }
  const isTurnedDown = status >= 400 && status < 500 && status !== CONFLICT;
  const message = await refusalOf(response);
  return { outcome: isTurnedDown ? "not_sent" : "unconfirmed", message, isTokenRefused: TOKEN_REFUSALS.includes(status) };
}

/** @type {(device: Details, entry: Entry, value: string, token: string) => Promise<Result>} */
export async function write(device, entry, value, token) {
  let request;
  try {
    request = requestFor(device, entry, value, token);
  } catch {
    return { outcome: "not_sent", message: "the token cannot be put in a request", isTokenRefused: true };
  }
  try {
    return await resultOf(await fetch(request));
  } catch {
    return { outcome: "unconfirmed", message: "no answer came from the master" };
  }
}
