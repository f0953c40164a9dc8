// One machine: its advice and the reason, its condition, and its audit trail.

import { machinePath, request } from "./api.js";
import { drawTimeline } from "./chart.js";
import { prepareForm } from "./form.js";
import {
  $, alertLines, amount, badge, bar, cell, conditionsOf, element, likeliest, moment, notices, orderText, percent, refill, span,
} from "./parts.js";

const TRAIL = 30;

export const loadMachine = (name) => request(machinePath(name));

export function showMachine(machine) {
  document.title = $("name").textContent = machine.machine;
  const advice = machine.recommendation;
  const next = element("p", { className: "muted" }, `Next decision: ${moment(machine.next_decision)}`);
  const pending = machine.reports
    .filter((report) => report.pending)
    .map((report) => element("p", {}, `Recorded: ${report.action}. It counts in the next decision.`));
  refill($("alerts"), alertLines(machine.alerts));
  const order = orderText(machine.order);
  const ordered = order ? [element("p", {}, element("strong", {}, `Work order: ${order}`))] : [];
  refill($("advice"), [...ordered, ...(advice ? adviceParts(machine, advice) : []), ...pending, next]);
  refill($("condition"), advice ? conditionParts(machine, advice) : [element("p", {}, "Not yet known.")]);
  refill($("trail"), trail(machine));
  prepareForm(machine);
  $("overview").hidden = $("log").hidden = false;
  $("timeline").hidden = !machine.decisions.length;
  if (machine.decisions.length) drawTimeline($("chart"), machine);
}

export function showUnknown(message) {
  $("name").textContent = message;
  refill($("alerts"), []);
  $("overview").hidden = $("timeline").hidden = $("log").hidden = true;
}

function adviceParts({ currency }, advice) {
  const best = advice.values[advice.action];
  const others = Object.entries(advice.values)
    .filter(([action]) => action !== advice.action)
    .sort((a, b) => b[1] - a[1])
    .map(([action, value]) => element("tr", {}, cell("", action), cell("number", amount(best - value, currency))));
  const titles = element("tr", {}, element("th", {}, "Doing instead"), element("th", { className: "number" }, "would cost"));
  return [
    element("p", { className: "headline" }, badge(advice.action), `since ${moment(advice.since)}`),
    element("p", {}, advice.reason),
    element("p", {}, notices(advice.flags)),
    element("table", {}, element("thead", {}, titles), element("tbody", {}, others)),
  ];
}

function conditionParts({ model, conditions: names }, advice) {
  const conditions = conditionsOf(advice, names);
  const rows = conditions.map(({ name, share }, index) => {
    const alone = bar(conditions.map((_, other) => (other === index ? share : 0)));
    return element("tr", {}, cell("", name), cell("", alone), cell("number", percent(share)));
  });
  const { state, chance_within: chances, remaining_life: life } = advice.forecast;
  const time = (periods) => (periods === null ? "never" : periods ? span(periods * model.period_seconds) : "none");
  const interval = life.high === 0 ? "" : ` (90% sure: ${time(life.low)} to ${time(life.high)})`;
  const soon = Object.entries(chances).map(([periods, chance]) => `${percent(chance)} within ${time(+periods)}`);
  return [
    element("table", {}, element("tbody", {}, rows)),
    element("p", {}, element("strong", {}, `Remaining life: ${time(life.median)}`), interval),
    element("p", { className: "muted" }, `Chance of being ${state} if left to run: ${soon.join(", ")}.`),
  ];
}

function trail({ model, conditions: names, decisions, reports }) {
  const units = new Map([...model.sensors, ...model.monitors].map(({ name, unit }) => [name, unit]));
  const readings = (decision) =>
    Object.entries(decision.readings).map(([name, { value }]) => `${name} ${amount(value, units.get(name))}`);
  const decisionRow = (decision) =>
    element(
      "tr",
      { className: decision.superseded ? "superseded" : "" },
      element(
        "td",
        { className: "number", title: decision.hash ? `Hash ${decision.hash}` : "Sealed" },
        decision.record,
      ),
      cell("nowrap", moment(decision.period_end)),
      cell("", decision.done),
      cell("", readings(decision).join(", ")),
      cell("", likeliest(conditionsOf(decision, names))),
      cell("", badge(decision.action)),
      cell("", notices(decision.flags)),
    );
  const reportRow = ({ record, time, action, state, note }) =>
    element(
      "tr",
      {},
      cell("number", record),
      cell("nowrap", moment(time)),
      element("td", { colSpan: 5 }, element("strong", {}, `Reported: ${action}`), state && `, left ${state}`, note && ` — ${note}`),
    );
  return [...decisions, ...reports]
    .sort((a, b) => b.record - a.record)
    .slice(0, TRAIL)
    .map((entry) => ("hash" in entry ? decisionRow(entry) : reportRow(entry)));
}
