// A card for each rule: what it does, its state and its last action. Load shedding can be paused here.

import { command, get } from "../common/api.js";
import { button, fill, h, heading, hint, linkButton, setPill, setText, showText } from "../common/dom.js";
import { asSentence } from "../common/errors.js";
import { duration } from "../common/format.js";
import { pollNow } from "../common/poll.js";
import { ruleKindName, rulesWarning } from "../common/rules.js";
import { mayControl } from "../common/unlock.js";
import { t } from "../text/language.js";

/** @type {Record<Rule["state"], [string, Mood]>} */
const STATES = {
  idle: [t("standing by"), "good"],
  timing: [t("timing"), "good"],
  due: [t("switching"), "warn"],
  done: [t("has switched"), "warn"],
  locked: [t("one is on"), "good"],
  conflict: [t("several are on"), "bad"],
  shedding: [t("shedding"), "warn"],
  restoring: [t("restoring"), "warn"],
  paused: [t("paused"), "idle"],
  unknown: [t("unknown"), "idle"],
};

/** @param {Rule} first */
function ruleCard(first) {
  let isPaused = false;
  const [pill, problem] = [h("span"), h("p", { class: "problem", hidden: true })];
  const [shed, action, age] = [h("p", { class: "warn", hidden: true }), h("p"), hint()];
  const result = h("p", { class: "result bad", role: "status" });
  const pause = button("", async () => {
    if (!mayControl((text) => setText(result, text))) return;
    const outcome = await command(first.id, "paused", !isPaused);
    setText(result, outcome.ok ? "" : asSentence(outcome.error));
    pollNow();
  });
  const title = h("h3", { id: `rule-${first.id}`, dir: "auto" }, `${ruleKindName(first.kind)} · ${first.name}`);
  const element = h(
    "article",
    { class: "card", "aria-labelledby": title.id },
    h("header", {}, title, pill, hint(`${asSentence(first.description)}.`)),
    problem,
    shed,
    h("div", {}, age, action),
    first.kind === "shed" && h("div", { class: "row" }, pause, result),
  );

  /**
   * @param {Rule} rule
   * @param {number} now
   */
  function update(rule, now) {
    const [word, mood] = STATES[rule.state];
    const left = rule.seconds_left !== null && t("switches in {time}", { time: duration(1000 * rule.seconds_left) });
    setPill(pill, left || word, mood);
    showText(problem, rule.problem ?? "");
    const relays = rule.relays.filter((relay) => relay.shed).map((relay) => relay.label).join(", ");
    showText(shed, relays && t("Switched off for now: {relays}", { relays }));
    const since = rule.last_action_time && duration(now - Date.parse(rule.last_action_time));
    setText(age, since ? t("Last action, {age} ago", { age: since }) : t("It has not acted yet."));
    setText(action, asSentence(rule.last_action ?? ""));
    isPaused = rule.state === "paused";
    setText(pause, isPaused ? t("Resume") : t("Pause shedding"));
  }

  return { element, update };
}

/** @returns {View} */
export function rulesView() {
  const list = h("div", { class: "cards rules" });
  const edit = linkButton(t("Set up rules"), "#setup", { class: "button tools", hidden: true });
  /** @type {ReturnType<typeof ruleCard>[]} */
  let cards = [];
  // The rules that the cards were built from.
  let builtFrom = "";

  return {
    element: h("div", { class: "stack" }, heading(t("Rules"), edit), list, hint(rulesWarning())),
    async update(status) {
      /** @type {Rule[]} */
      const rules = await get("rules");
      edit.hidden = status.setup === "off";
      const source = JSON.stringify(rules.map(({ id, name, description }) => [id, name, description]));
      if (source !== builtFrom) {
        [builtFrom, cards] = [source, rules.map(ruleCard)];
        fill(list, cards.map(({ element }) => element), rules.length === 0 && hint(t("No rule is set up.")));
      }
      rules.forEach((rule, at) => cards[at].update(rule, Date.parse(status.time)));
    },
  };
}
