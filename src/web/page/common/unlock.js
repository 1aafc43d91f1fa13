// Getting the token: from the link, or from the user.

import { t } from "../text/language.js";
import { controlRight, get, noteStatus, setToken } from "./api.js";
import { openDialog } from "./dialog.js";
import { button, form, h, hint, setText } from "./dom.js";
import { codeOf, explain } from "./errors.js";
import { pollNow } from "./poll.js";

/** @typedef {"read" | "control" | "setup"} Need */

/** A link carries its token after the #, which no request and no log contains. */
export function takeTokenFromLink() {
  const token = /^#token=([!-~]+)$/.exec(location.hash)?.[1];
  if (!token) return;
  setToken(token);
  history.replaceState(null, "", location.pathname);
}

/**
 * Gives the status as this token gets it, or else what is wrong with the token.
 * @param {string} token
 * @param {Need} need
 */
async function tryToken(token, need) {
  // A token is printable ASCII, and `fetch` may throw on a header with anything else.
  if (!/^[!-~]+$/.test(token)) return t("The token is wrong.");
  try {
    /** @type {Status} */
    const status = await get("status", token);
    if (need === "read" || status[need] === "granted") return status;
    return need === "setup" ? t("This token does not allow set-up.") : t("This token only allows reading.");
  } catch (error) {
    return codeOf(error) === "unauthorized" ? t("The token is wrong.") : explain(error);
  }
}

/** @param {Need} need */
export function askForToken(need) {
  if (document.getElementById("token")) return;
  const common = { id: "token", type: "password", autocomplete: "current-password", required: true };
  const input = h("input", { ...common, "aria-label": t("Token") });
  const remember = h("input", { type: "checkbox" });
  const problem = h("p", { class: "result bad", role: "alert" });
  async function unlock() {
    // The whole link is as good as its token.
    const token = input.value.trim().replace(/^http.*#token=/, "");
    const status = await tryToken(token, need);
    if (typeof status === "string") return setText(problem, status);
    // The user may have cancelled meanwhile.
    if (!dialog.open) return;
    setToken(token, remember.checked);
    // The next press must find the controls unlocked, however late the next poll is.
    noteStatus(status);
    dialog.close();
    pollNow();
  }
  const cancel = button(t("Cancel"), () => dialog.close());
  const dialog = openDialog(
    t("Enter the token"),
    form(
      unlock,
      {},
      hint(t("It ends the link that “meterbridge serve” prints when it starts.")),
      need !== "setup" && hint(t("Or it is set in the [web] table of the bridge's configuration.")),
      h("input", { autocomplete: "username", value: "meterbridge", hidden: true }),
      input,
      h("label", { class: "check" }, remember, t("Remember it on this device")),
      problem,
      h("div", { class: "tools" }, cancel, h("button", { class: "primary" }, t("Unlock"))),
    ),
  );
}

/**
 * Asks for the token if that is what is missing.
 * @param {(text: string) => void} complain
 */
export function mayControl(complain) {
  const right = controlRight();
  if (right === "locked") askForToken("control");
  if (right === "off") complain(t("Control is off: set a token in the configuration's [web] table."));
  return right === "granted";
}
