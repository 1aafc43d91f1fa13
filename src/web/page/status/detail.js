// The part of the overview that holds the card of the chosen meter.

import { get } from "../common/api.js";
import { fill, h, linkButton } from "../common/dom.js";
import { pollNow } from "../common/poll.js";
import { mayControl } from "../common/unlock.js";
import { pointLabel, t } from "../text/language.js";
import { meterCard } from "./card.js";

export function meterDetail() {
  const place = h("div");
  const settings = linkButton(t("Meter settings"), "#setup", { hidden: true });
  const back = linkButton(t("All meters"), "#meters", { class: "button narrow-only" });
  const element = h("div", { class: "detail" }, h("div", { class: "heading" }, back, settings), place);
  /** @type {ReturnType<typeof meterCard> | null} */
  let card = null;
  // The meter, and the config, that the card was built from.
  let builtFrom = "";
  // An overheard meter gains points as they are heard.
  let keyCount = 0;
  let commandCount = 0;

  /** @type {import("./controls.js").Host} */
  const host = {
    mayControl: (report) => mayControl((text) => report(text, "bad")),
    commanded() {
      commandCount += 1;
      pollNow();
    },
  };

  /** Takes the card away at once, so that a click that is meant for the next meter cannot switch this one. */
  function clear() {
    [card, builtFrom, settings.hidden] = [null, "", true];
    fill(place);
  }

  /** @param {OverviewRow} meter */
  async function build({ id, listens }) {
    /** @type {[Device, PowerHistory]} */
    const [device, history] = await Promise.all([get(`devices/${id}`), get(`devices/${id}/power`)]);
    const points = device.points.map((point) => ({ ...point, label: pointLabel(point.label) }));
    return meterCard({ ...device, points, listens }, history, host);
  }

  /**
   * @param {OverviewRow | undefined} meter
   * @param {Status} status
   */
  async function update(meter, status) {
    if (!meter) return clear();
    const [source, before, address] = [`${meter.id} ${status.started} ${status.reloads}`, commandCount, location.hash];
    /** @type {Record<string, Reading | undefined>} */
    const readings = await get(`readings?devices=${meter.id}`);
    const keys = Object.keys(readings[meter.id]?.state ?? {}).length;
    const hasNewPoints = meter.listens && keys !== keyCount;
    const current = card && source === builtFrom && !hasNewPoints ? card : await build(meter);
    // Skip a reading that a command has overtaken: it would flip the control back for a moment.
    if (commandCount !== before || address !== location.hash) return;
    current.update(meter, readings[meter.id]?.state ?? null, Date.parse(status.time));
    if (current !== card) fill(place, current.element);
    [card, builtFrom, keyCount] = [current, source, keys];
    settings.href = `#setup/${meter.sum ? "sum" : "meter"}/${meter.id}`;
    settings.hidden = status.setup === "off";
  }

  return { element, update, clear, markStale: () => card?.update(null, null), focus: () => card?.title.focus() };
}
