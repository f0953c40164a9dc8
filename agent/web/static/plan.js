// The jobs that are booked into the coming stops.

import { $, amount, badge, cell, element, moment, percent, refill } from "./parts.js";

const MOST_JOBS = 200;

export function showPlan(plan) {
  $("plan").hidden = !plan;
  if (!plan) return;
  const titled = (title) => (job) => ({ ...job, title });
  const room = (stop) => (stop.slots ? ` (${stop.used} of ${stop.slots} slots)` : "");
  const jobs = [
    ...plan.past_due.map((job) => ({ ...job, title: `Due ${moment(job.due)}, not reported done`, late: true })),
    ...plan.unbooked.map(titled("No stop has room")),
    ...plan.stops.flatMap((stop) => stop.jobs.map(titled(moment(stop.time) + room(stop)))),
  ];
  const late = jobs.filter((job) => job.late).length;
  const next = plan.stops.length ? `The next stop is ${moment(plan.stops[0].time)}.` : "No further stop is known.";
  $("plan-summary").textContent = `The plan has ${jobs.length} job${jobs.length === 1 ? "" : "s"}${late ? `, ${late} not in time` : ""}. ${next}`;
  $("plan-summary").className = late ? "bad" : "";
  const worth = (money) => cell("number", money >= 1 ? amount(money, plan.currency) : "–");
  refill($("jobs"), jobs.slice(0, MOST_JOBS).map((job, index) => element(
    "tr",
    {},
    cell("", job.title === jobs[index - 1]?.title ? "" : job.title),
    cell("", element("a", { href: `#machine=${encodeURIComponent(job.machine)}` }, job.machine)),
    cell("", badge(job.action)),
    cell(job.late ? "number bad" : "number", job.due ? "–" : percent(job.risk)),
    worth(job.extra_slot_worth),
    worth(job.unplanned_stop_worth),
  )));
}
