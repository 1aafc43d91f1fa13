// Requests to the bridge, and the token that goes with them.

import { t } from "../text/language.js";

const KEY = "meterbridge-token";
const READ_LIMIT = 5_000;
const WRITE_LIMIT = 60_000;
const COMMAND_LIFETIME = 5_000;
const MAX_BODY_BYTES = 2 * 1024 * 1024;
const STORES = /** @type {const} */ (["sessionStorage", "localStorage"]);

/** A request that failed. It has a `code` only if the bridge itself refused, and the `status` 0 if nothing answered. */
export class ApiError extends Error {
  /**
   * @param {number} status
   * @param {Partial<Mistake> & { code?: string }} refusal
   */
  constructor(status, refusal = {}) {
    super(refusal.error);
    this.status = status;
    this.code = refusal.code ?? null;
    this.line = refusal.line ?? null;
    this.key = refusal.key ?? null;
  }
}

/**
 * If the browser blocks storage, even reading `localStorage` throws.
 * @template T
 * @param {(typeof STORES)[number]} name
 * @param {(store: Storage) => T} use
 */
function inStore(name, use) {
  try {
    return use(window[name]);
  } catch {
    return null;
  }
}

let token = STORES.map((name) => inStore(name, (store) => store.getItem(KEY))).find(Boolean) ?? null;

export const hasToken = () => token !== null;

/** @param {string | null} text */
export function setToken(text, remember = false) {
  token = text;
  STORES.forEach((name) => inStore(name, (store) => store.removeItem(KEY)));
  if (text !== null) inStore(STORES[Number(remember)], (store) => store.setItem(KEY, text));
}

/**
 * @param {"GET" | "POST" | "DELETE"} method
 * @param {string} path
 * @param {object} [body]
 * @returns {Promise<unknown>}
 */
async function request(method, path, body, bearer = token) {
  const headers = new Headers(body && { "Content-Type": "application/json" });
  if (bearer !== null) headers.set("Authorization", `Bearer ${bearer}`);
  const signal = AbortSignal.timeout(method === "GET" ? READ_LIMIT : WRITE_LIMIT);
  const options = { method, headers, signal, body: JSON.stringify(body) };
  // The bridge hangs up on a larger body, and the browser then drops its answer.
  if (new Blob([options.body ?? ""]).size > MAX_BODY_BYTES) throw new ApiError(413);
  const response = await fetch(`api/v1/${path}`, options).catch(() => null);
  // A proxy, such as Home Assistant's, answers in its own words.
  const answer = await response?.json().catch(() => null);
  if (response?.ok && answer) return answer;
  throw new ApiError(response?.status ?? 0, answer?.ok === false ? answer : {});
}

/**
 * @template T
 * @param {string} path
 */
export const get = (path, bearer = token) => /** @type {Promise<T>} */ (request("GET", path, undefined, bearer));

/**
 * @template T
 * @param {string} path
 * @param {object} body
 */
export const post = (path, body) => /** @type {Promise<T>} */ (request("POST", path, body));

/** @param {string} path */
export const remove = (path) => request("DELETE", path);

// How far the bridge's clock is ahead of this page's.
let clockOffset = 0;
/** @type {Right} */
let control = "off";

/** Whether the page may send commands, by the latest status. */
export const controlRight = () => control;

/** @param {Status} status what the bridge has just said to the present token */
export function noteStatus(status) {
  [clockOffset, control] = [Date.parse(status.time) - performance.now(), status.control];
}

/** @returns {Promise<Status>} */
export async function getStatus() {
  const bearer = token;
  /** @type {Promise<Status>} */
  const answer = get("status");
  await answer.catch(() => {});
  // What the bridge has said to an earlier token no longer counts.
  if (bearer !== token) return getStatus();
  const status = await answer;
  noteStatus(status);
  return status;
}

/**
 * Always gives a result. The id makes it harmless if the browser repeats the command when a connection breaks,
 * and the expiry keeps one that a bad network held up from switching a load long after the tap.
 * @param {string} device
 * @param {string} point
 * @param {Value} value
 * @returns {Promise<CommandResult>}
 */
export async function command(device, point, value) {
  const id = `page-${crypto.getRandomValues(new Uint32Array(3)).join("-")}`;
  const expires = new Date(performance.now() + clockOffset + COMMAND_LIFETIME);
  try {
    return await post(`devices/${device}/set/${point}`, { value, id, expires });
  } catch (error) {
    if (error instanceof ApiError && error.code) return { ok: false, error: error.message };
    return { ok: false, error: t("the bridge did not answer, so the write may or may not have been made") };
  }
}
