// Asks the agent once a second, shows the view that the address names, and says when it is stale.

import { Refusal, keepToken, request } from "./api.js";
import { loadFleet, showFleet, watchFleet } from "./fleet.js";
import { watchForm } from "./form.js";
import { loadMachine, showMachine, showUnknown } from "./machine.js";
import { $, element, moment } from "./parts.js";

const EVERY_MS = 1000;
const OVERDUE_MS = 60000;
const HEADLINES = new Map([
  ["stalled", "The agent is not working. This advice may be out of date."],
  ["broker", "The broker is down. No readings come in, and this advice may be out of date."],
  ["storage", "The agent cannot write its log. This advice may be out of date."],
  ["backlog", "Decisions wait for the broker's backlog. This advice may be out of date."],
  ["clock", "The agent's clock looks wrong. This advice may be out of date."],
]);
let timer = null;
let turn = 0;
let answeredAt = null;

function open(view) {
  for (const id of ["login", "fleet", "machine"]) $(id).hidden = id !== view;
}

function alarm(headline, details, stale) {
  document.body.classList.toggle("stale", stale);
  Object.assign($("alarm"), { hidden: !headline, className: stale ? "" : "mild" });
  if (headline && $("alarm").textContent !== headline + details) {
    $("alarm").replaceChildren(element("strong", {}, headline), details);
  }
}

function showStatus(status) {
  const grave = [...HEADLINES.keys()].find((problem) => problem in status.problems);
  const overdue = Date.parse(status.now) - Date.parse(status.next_close) > OVERDUE_MS;
  const details = Object.values(status.problems).join(" · ");
  if (grave) alarm(HEADLINES.get(grave), details, true);
  else if (overdue) alarm("Decisions are overdue. This advice may be out of date.", details, true);
  else alarm(details && "The agent needs attention.", details, false);
  $("pulse").textContent = grave || overdue ? "Not live" : `Live, ${moment(status.now)}`;
}

async function refresh() {
  clearTimeout(timer);
  const mine = ++turn;
  const name = new URLSearchParams(location.hash.slice(1)).get("machine");
  try {
    const status = await request("status");
    const view = await (name === null ? loadFleet() : loadMachine(name)).catch((error) => {
      if (error.status === 404) return error;
      throw error;
    });
    if (mine !== turn) return;
    answeredAt = status.now;
    showStatus(status);
    open(name === null ? "fleet" : "machine");
    if (view instanceof Refusal) showUnknown(view.message);
    else (name === null ? showFleet : showMachine)(view);
  } catch (error) {
    if (mine !== turn) return;
    if (error.status === 401) return askForToken();
    const since = answeredAt ? `What you see is from ${moment(answeredAt)}.` : "";
    alarm("No contact with the agent. This page is out of date.", error instanceof Refusal ? error.message : since, true);
    $("pulse").textContent = "Not live";
  }
  timer = setTimeout(refresh, EVERY_MS);
}

function askForToken() {
  alarm(localStorage.getItem("cbsm-token") && "That token was not accepted.", "", false);
  $("pulse").textContent = "Locked";
  open("login");
}

$("login").onsubmit = (event) => {
  event.preventDefault();
  keepToken(event.target.elements.token.value);
  refresh();
};
window.onhashchange = document.onvisibilitychange = refresh;
watchFleet(refresh);
watchForm(refresh);
refresh();
