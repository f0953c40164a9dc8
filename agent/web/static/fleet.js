// The fleet, a page at a time, with the most urgent machine first.

import { request } from "./api.js";
import { $, alertTags, amount, badge, bar, cell, conditionsOf, element, likeliest, moment, notices, orderText, refill } from "./parts.js";
import { showPlan } from "./plan.js";

const PAGE = 50;
const FIRST = ["replace", "overhaul", "regular"];
const view = { search: "", action: "", trouble: 0, offset: 0, limit: PAGE };

export function watchFleet(refresh) {
  const change = (changes) => {
    Object.assign(view, changes);
    refresh();
  };
  $("search").oninput = (event) => change({ search: event.target.value.trim(), offset: 0 });
  $("earlier").onclick = () => change({ offset: Math.max(view.offset - PAGE, 0) });
  $("later").onclick = () => change({ offset: view.offset + PAGE });
  $("filters").onclick = ({ target }) => target.value && change({ ...JSON.parse(target.value), offset: 0 });
}

export async function loadFleet() {
  const [fleet, { plan }] = await Promise.all([request(`machines?${new URLSearchParams(view)}`), request("plan")]);
  return { ...fleet, plan };
}

export function showFleet(fleet) {
  document.title = "Machines";
  showPlan(fleet.plan);
  const rank = (action) => (action === "keep" ? 9 : (FIRST.indexOf(action) + 5) % 5);
  const actions = [...new Set([...Object.keys(fleet.by_action), view.action])].filter(Boolean);
  refill($("filters"), [
    filter("All", fleet.total, "", 0),
    ...actions.sort((a, b) => rank(a) - rank(b)).map((a) => filter(a, fleet.by_action[a] ?? 0, a, 0)),
    filter("Sensor trouble", fleet.sensor_trouble, "", 1),
  ]);
  refill($("rows"), fleet.machines.map(row));
  const last = view.offset + fleet.machines.length;
  $("range").textContent = fleet.machines.length ? `${view.offset + 1} to ${last} of ${fleet.matching.toLocaleString()}` : "";
  $("earlier").disabled = view.offset === 0;
  $("later").disabled = last >= fleet.matching;
  $("later").parentNode.hidden = $("earlier").disabled && $("later").disabled;
  $("nobody").hidden = fleet.machines.length > 0;
  $("nobody").textContent = fleet.total ? "No machine matches." : "No machine has sent a reading yet.";
}

function filter(label, count, action, trouble) {
  const button = element("button", { value: JSON.stringify({ action, trouble }) }, `${label} ${count.toLocaleString()}`);
  button.setAttribute("aria-pressed", view.action === action && view.trouble === trouble);
  return button;
}

function row({ machine, recommendation: advice, alerts, order, currency, conditions: names, next_decision }) {
  const name = cell("", element("a", { href: `#machine=${encodeURIComponent(machine)}` }, machine));
  if (!advice) {
    const waiting = element("td", { colSpan: 5, className: "muted" }, `First advice: ${moment(next_decision)}`);
    return element("tr", {}, name, waiting, cell("", alertTags(alerts)));
  }
  const conditions = conditionsOf(advice, names);
  return element(
    "tr",
    {},
    name,
    cell("", badge(advice.action)),
    cell(order?.state === "overdue" ? "bad" : "", orderText(order)),
    cell("number", advice.cost_of_waiting ? amount(advice.cost_of_waiting, currency) : "–"),
    cell("", moment(advice.since)),
    cell("", likeliest(conditions), bar(conditions.map(({ share }) => share))),
    cell("", alertTags(alerts), notices(advice.flags)),
  );
}
