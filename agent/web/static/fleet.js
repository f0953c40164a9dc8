// The fleet, a page at a time, with the most urgent machine first.

import { address, go } from "./address.js";
import { get } from "./api.js";
import { $, cell, choice, div, element, refill, span, strong } from "./dom.js";
import {
  alertTag, bar, conditionsOf, dueText, gravestFirst, isShelved, lifeText, likeliest, limitTone, linkTo, notices,
  isDone, orderTitle, reportedLine, standingOrder, status, toneOf,
} from "./parts.js";
import { alertButton, orderButton } from "./respond.js";
import { amount, clock, fromNow, moment, person, workName } from "./words.js";

const PAGE = 50;
const MOST_READINGS = 3;
const FILTERS = [["", "All", "total"], ["alerts", "Alerts", "with_alerts"], ["orders", "Work orders", "with_orders"], ["trouble", "Sensor trouble", "sensor_trouble"]];

const pageNumber = () => Math.min(Math.max(parseInt(address().page) || 1, 1), 1e6);

export function watch() {
  const turn = (by) => go({ page: pageNumber() + by > 1 ? pageNumber() + by : "" });
  $("search").oninput = ({ target }) => go({ search: target.value.trim(), page: "" }, true);
  $("advised").onchange = ({ target }) => go({ advice: target.value, page: "" });
  $("filters").onclick = ({ target }) => target.closest("button") && go({ show: target.closest("button").value, page: "" });
  $("previous").onclick = () => turn(-1);
  $("next").onclick = () => turn(1);
}

export function load({ search = "", advice = "", show }) {
  const only = FILTERS.some(([key]) => key && key === show) ? { [show]: 1 } : {};
  return get(`machines?${new URLSearchParams({ search, action: advice, offset: (pageNumber() - 1) * PAGE, limit: PAGE, ...only })}`);
}

export function show(fleet, { search = "", advice = "", show = "" }) {
  document.title = fleet.with_alerts ? `Machines (${fleet.with_alerts} with alerts)` : "Machines";
  refill($("filters"), FILTERS.map(([key, label, count]) => choice(key, [`${label} `, strong(fleet[count].toLocaleString())], key === show)));
  if (document.activeElement !== $("search")) $("search").value = search;
  if (document.activeElement !== $("advised")) {
    const actions = [...new Set([...Object.keys(fleet.by_action), advice])].filter(Boolean).sort();
    const option = (value, text) => element("option", { value, "data-key": value }, text);
    refill($("advised"), option("", "Any advice"), actions.map((a) => option(a, `${workName(a)} (${(fleet.by_action[a] ?? 0).toLocaleString()})`)));
    $("advised").value = advice;
  }
  refill($("rows"), fleet.machines.map(row));
  const first = (pageNumber() - 1) * PAGE;
  const last = first + fleet.machines.length;
  $("shown").textContent = fleet.machines.length ? `${first + 1} to ${last} of ${fleet.matching.toLocaleString()}` : "";
  $("previous").disabled = first === 0;
  $("next").disabled = last >= fleet.matching;
  $("pages").hidden = $("previous").disabled && $("next").disabled;
  $("nobody").hidden = fleet.machines.length > 0;
  $("nobody").textContent = fleet.total ? "No machine matches." : "No machine has sent a reading yet.";
  return fleet.machines[0]?.speed;
}

const labelled = (label, ...children) => element("td", { "data-label": label }, ...children);

function row(entry) {
  return element(
    "tr",
    { "data-key": entry.machine, class: `edge-${toneOf(entry.urgency)}` },
    element("th", { scope: "row" }, linkTo(entry.machine)),
    cell("status", status(entry.urgency)),
    cell("wide", alertParts(entry)),
    cell("wide", orderParts(entry)),
    labelled("Latest readings", readings(entry)),
    labelled("Remaining life", life(entry)),
  );
}

function alertParts({ alerts, recommendation: advice }) {
  const sorted = gravestFirst(alerts);
  // What an alert tells is not told twice, and a limit that was passed only while it stands.
  const told = alerts.map(({ kind, sensor }) => `${kind === "dead_sensor" ? "silent" : kind}:${sensor ?? ""}`);
  const isTold = (flag) => told.some((text) => (text.endsWith(":") ? flag.startsWith(text) : flag === text));
  const flags = (advice?.flags ?? []).filter((flag) => !isTold(flag) && !/^(alarm|trip|extreme):|^(correction|stopped|failed|work_in_period)$/.test(flag));
  const answerTo = (alert) =>
    isShelved(alert) ? `Shelved until ${moment(alert.shelved_until)}` : alert.acknowledged && `Acknowledged by ${person(alert.acknowledged)}`;
  const [answered, open] = [sorted.filter(answerTo), sorted.filter((alert) => !answerTo(alert))];
  return [
    answered.map((alert) => element("div", { "data-key": alert.id, class: "answered" }, alertTag(alert), div("muted small", answerTo(alert)))),
    (open.length || flags.length || null) && div("", open.map(alertTag), notices(flags)),
    open.length > 0 && alertButton("acknowledge", open[0]),
  ];
}

function orderParts(entry) {
  const { order: latest, recommendation: advice, reported, speed } = entry;
  const order = standingOrder(latest);
  if (isDone(entry) || (reported && !order)) return reportedLine(reported);
  if (order) {
    return [
      element("div", { title: order.due && moment(order.due) }, orderTitle(order), " ", dueText(order, speed)),
      order.accepted ? div("muted small", `Accepted by ${person(order.accepted)}`) : orderButton("accept", order, speed),
      reportedLine(reported),
    ];
  }
  if (!advice || advice.action === "keep") return null;
  const advised = workName(advice.action);
  if (latest?.state === "rejected") {
    const who = `By ${person(latest.closed_by)}, ${moment(latest.closed)}. The advice is ${advised}.`;
    return [div("", orderTitle(latest), " was rejected", div("muted small", who)), orderButton("reopen", latest, speed)];
  }
  if (advice.flags.includes("repair_ineffective")) return div("muted", `None, as the last work changed nothing; the advice is ${advised}`);
  return div("muted", `None yet; the advice is ${advised}`);
}

function readings({ latest, speed, period_seconds: period }) {
  const heard = latest.filter(({ time }) => time);
  if (!heard.length) return span("muted", "None lately");
  const shown = [...heard.filter(({ beyond }) => beyond), ...heard.filter(({ beyond }) => !beyond)].slice(0, MOST_READINGS);
  const isOld = ({ time }) => ((clock.now - Date.parse(time)) / 1000) * speed > 2 * period;
  return div("readings", heard.filter((each) => shown.includes(each)).map((each) => div(
    "",
    span("muted", each.sensor),
    span(
      each.beyond ? `beyond text-${limitTone(each.beyond)}` : "",
      amount(each.value, each.unit),
      each.beyond && span("unseen", `, past its ${each.beyond} limit`),
      isOld(each) && div("muted", fromNow(each.time, speed)),
    ),
  )));
}

function life({ urgency, reported, recommendation: advice, conditions: names, period_seconds: period, next_decision: next, speed }) {
  if (urgency === "failed") return strong("none");
  if (reported?.broken === false) return span("muted", `Known again ${fromNow(next, speed)}`);
  if (!advice) return span("muted", `First advice ${fromNow(next, speed)}`);
  const conditions = conditionsOf(advice, names);
  return [strong(lifeText(advice.forecast.remaining_life.median, period)), bar(conditions), div("muted small", likeliest(conditions))];
}
