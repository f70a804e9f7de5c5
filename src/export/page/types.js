// @ts-check
// The master's JSON. Only the type checker reads this file.

/**
 * @typedef {"down" | "degraded" | "pending" | "up"} Condition
 * @typedef {Record<string, string>} Labels
 * @typedef {{ name: string, condition: Condition, cause: ?string, reason: ?string, address: string,
 *   serial: string, identifier: string, labels: Labels, last_success: ?number, rtt_seconds: ?number,
 *   loss: ?number, polls: number, poll_failures: number, list_mismatch: ?string }} Device
 * @typedef {{ id: string, labels: Labels, type: string, kind: "gauge" | "counter", text: ?string,
 *   state: ?string, error: ?string }} Reading
 * @typedef {{ name: string, per: ?string, unit: ?string }} Column
 * @typedef {Device & { cell: ?(Reading & { rows: number }) }} Line
 * @typedef {{ now: number, counts: Record<Condition, number>, causes: Record<string, number>,
 *   total: number, matching: number, offset: number, column: ?Column, devices: Line[] }} Fleet
 * @typedef {{ columns: { name: string, unit: ?string }[], labels: { name: string, value: string }[] }} Facets
 * @typedef {Reading & { index: number, name: string, description: ?string, unit: ?string, access: string,
 *   fingerprint: ?string, min: ?string, max: ?string, states: { text: string, name: string }[],
 *   poll_interval_seconds: ?number }} Entry
 * @typedef {{ answered: boolean, rtt_seconds: ?number }} Poll
 * @typedef {Device & { now: number, run_id: number, interval_seconds: ?number, writes_enabled: boolean,
 *   entries: Entry[], recent_polls: Poll[] }} Details
 */

export {};
