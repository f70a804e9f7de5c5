// @ts-check
// Reads the master's JSON.

/**
 * @template T
 * @typedef {{ kind: "answered", body: T } | { kind: "refused", message: string } | { kind: "lost" }} Reply
 */

const PATIENCE_MS = 10_000;

/**
 * Relative to the page, less any login in its address, which `fetch` would refuse.
 * @type {(path: string) => URL}
 */
export const routeUrl = (path) => new URL(path, location.origin + location.pathname);

/**
 * The master explains a refusal in plain text. A proxy's page of HTML is of no use here.
 * @type {(response: Response) => Promise<string>}
 */
export async function refusalOf(response) {
  const isPlain = response.headers.get("Content-Type")?.startsWith("text/plain");
  return (isPlain && (await response.text()).trim()) || `HTTP status ${response.status}`;
}

/** @type {<T>(path: string) => Promise<Reply<T>>} */
export async function read(path) {
  try {
    const response = await fetch(routeUrl(path), { signal: AbortSignal.timeout(PATIENCE_MS) });
    if (response.ok) return { kind: "answered", body: await response.json() };
    return response.status < 500 ? { kind: "refused", message: await refusalOf(response) } : { kind: "lost" };
  } catch {
    return { kind: "lost" };
  }
}
