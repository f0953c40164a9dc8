// The small pieces that both views are made of. Text only ever enters the page as a text node.

export const $ = (id) => document.getElementById(id);

export function element(tag, properties, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...children.flat().filter((child) => child != null));
  return node;
}

export const cell = (className, ...children) => element("td", { className }, ...children);

// Swap only the children that differ, so that a tap or a selection survives an update.
export function refill(parent, children) {
  children.forEach((child, index) => {
    const old = parent.children[index];
    if (!old) parent.append(child);
    else if (old.isEqualNode(child)) return;
    else if (old.tagName === "TR" && old.className === child.className) refill(old, [...child.children]);
    else old.replaceWith(child);
  });
  while (parent.children.length > children.length) parent.lastChild.remove();
}

// Okabe and Ito's colours, which stay apart for colour-blind readers.
const ACTION_COLOURS = new Map([
  ["keep", ["#e3e8ee", "#1b2430"]],
  ["regular", ["#56b4e9", "#1b2430"]],
  ["overhaul", ["#e69f00", "#1b2430"]],
  ["replace", ["#b84a00", "#fff"]],
]);
export const actionColours = (action) => ACTION_COLOURS.get(action) ?? ["#cc79a7", "#1b2430"];

// From light for the best condition to dark for the worst, so that the order shows in grey too.
const RAMP = [[191, 224, 214], [242, 184, 64], [199, 84, 51], [66, 24, 58]];

export function conditionColour(index, count) {
  const place = ((RAMP.length - 1) * index) / Math.max(count - 1, 1);
  const [from, to] = [RAMP[Math.floor(place)], RAMP[Math.ceil(place)]];
  return `rgb(${from.map((part, k) => Math.round(part + (to[k] - part) * (place % 1)))})`;
}

export function badge(action) {
  const node = element("span", { className: "badge" }, action);
  [node.style.background, node.style.color] = actionColours(action);
  return node;
}

export function bar(shares) {
  const parts = shares.map((share, index) => {
    const part = element("span");
    part.style.width = `${(100 * share).toFixed(1)}%`;
    part.style.background = conditionColour(index, shares.length);
    return part;
  });
  return element("div", { className: "bar" }, parts);
}

export const percent = (share) => `${Math.round(100 * share)}%`;

export function likeliest(conditions) {
  const { name, share } = conditions.reduce((a, b) => (b.share > a.share ? b : a));
  return `${percent(share)} ${name}`;
}

// In the model's order, which JavaScript would lose for names that look like numbers.
export const conditionsOf = (advice, names) =>
  names.map((name) => ({ name, share: advice.conditions[name] ?? 0 }));

export function amount(value, unit) {
  const digits = Math.abs(value) >= 100 ? { maximumFractionDigits: 0 } : { maximumSignificantDigits: 3 };
  return `${value.toLocaleString(undefined, digits)} ${unit ?? ""}`.trim();
}

export function moment(text) {
  const time = new Date(text);
  const today = time.toDateString() === new Date().toDateString();
  return time.toLocaleString(undefined, today ? { timeStyle: "medium" } : { dateStyle: "medium", timeStyle: "short" });
}

export function span(seconds) {
  const units = [["year", 31536000], ["week", 604800], ["day", 86400], ["hour", 3600], ["minute", 60]];
  const [unit, size] = units.find(([, size]) => seconds >= 3 * size || seconds === size) ?? ["second", 1];
  return Math.round(seconds / size).toLocaleString(undefined, { style: "unit", unit, unitDisplay: "long" });
}

const FLAGS = new Map([
  ["impossible_evidence", "readings impossible for the model"],
  ["improbable_evidence", "readings keep surprising the model"],
  ["assumed_followed", "advice assumed followed"],
  ["past_horizon", "past its retirement"],
  ["correction", "corrected"],
  ["restored", "decided after a backup was restored"],
  ["repair_ineffective", "the repair changed nothing"],
  ["called_normal", "called normal"],
  ["partly_stopped", "stopped for a while"],
  ["work_in_period", "readings left out for the work"],
]);

const ABOUT_A_SENSOR = new Map([
  ["silent", "silent"],
  ["stuck", "stuck"],
  ["late", "arrives late"],
  ["repeating", "only repeats an old reading"],
  ["clock", "has a wrong clock"],
  ["contradicts_stop", "contradicts the stop"],
  ["abnormal_baseline", "abnormal from the start"],
  ["no_load", "without its load"],
  ["new_origin", "now comes from another device"],
  ["shared_origin", "comes from two devices"],
  ["no_time", "without its time"],
  ["no_quality", "without its quality"],
  ["no_unit", "without its unit"],
  ["alarm", "passed its alarm"],
  ["trip", "passed its trip"],
  ["extreme", "far beyond the model"],
]);

export function notices(flags) {
  return flags.map((flag) => {
    const [, kind, about] = flag.match(/^(\w+):(.*)$/) ?? [];
    const className = kind || /_(evidence|ineffective)$/.test(flag) ? "notice trouble" : "notice";
    let text = FLAGS.get(flag) ?? flag;
    if (kind === "left_out") text = `readings left out: ${about.replaceAll("_", " ")}`;
    else if (kind) text = `${about} ${ABOUT_A_SENSOR.get(kind) ?? kind}`;
    return element("span", { className }, text);
  });
}

const urgency = ({ kind }) => (kind === "trip" || kind === "extreme" ? "alert grave" : "alert");

export const alertTags = (alerts) =>
  alerts.map((alert) => {
    const text = [alert.kind.replaceAll("_", " "), alert.sensor].filter(Boolean).join(": ");
    return element("span", { className: `notice ${urgency(alert)}`, title: alert.reason }, text);
  });

export const alertLines = (alerts) =>
  alerts.map((alert) => element("p", { className: `line ${urgency(alert)}` }, `Since ${moment(alert.raised)}: ${alert.reason}`));

export function orderText(order) {
  if (!order || order.closed) return "";
  if (!order.due) return `${order.action}, in no stop yet`;
  return `${order.action}, ${order.state === "overdue" ? "overdue since" : "due"} ${moment(order.due)}`;
}
