// @ts-check
// How fast a counter rises.

/** @import { Numeric } from "./numbers.js" */
import { difference } from "./numbers.js";

/** @typedef {{ time: number, value: Numeric, followsGap: boolean }} Sample */

/**
 * The average rise in a second over about the last `window` seconds, or `null` if it is too early
 * to say. It never reaches across a gap.
 *
 * A device may refresh a counter less often than it is polled, so a value can be older than its
 * sample. Only a value that has just changed is known to be fresh, and the average runs from one
 * such to another where it can.
 * @type {(samples: Sample[], window: number) => ?number}
 */
export function currentRate(samples, window) {
  const latest = samples[samples.length - 1];
  /** @type {Sample[]} */
  const changes = [];
  let at = samples.length - 1;
  for (; at > 0 && !samples[at].followsGap; at--) {
    if (difference(samples[at].value, samples[at - 1].value) !== 0) changes.unshift(samples[at]);
    if (latest.time - samples[at].time >= window) break;
  }
  const whole = slope(samples[at], latest);
  if (changes.length < 2) return latest.time - samples[at].time >= window ? whole : null;
  const [first, last] = [changes[0], changes[changes.length - 1]];
  // A longer stillness at either end is no wait for a refresh, so it belongs to the average.
  const longestWait = (2 * (last.time - first.time)) / (changes.length - 1);
  const trimmed = slope(first.time - samples[at].time > longestWait ? samples[at] : first, latest.time - last.time > longestWait ? latest : last);
  // A late refresh cannot explain a greater difference: the counter rises in bursts.
  return trimmed > whole / 2 && trimmed < whole * 2 ? trimmed : whole;
}

/** @type {(from: Sample, to: Sample) => number} */
const slope = (from, to) => difference(to.value, from.value) / (to.time - from.time);
