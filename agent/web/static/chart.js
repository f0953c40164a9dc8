// A machine's timeline: one panel a monitor, then the belief, then what was advised and done.

import { actionColours, conditionColour, element } from "./parts.js";

const PANEL_PX = 150;
const GAP = 0.3;
const MOST_SENSORS = 4;
let library = null;
let drawn = null;

// The library is large, so the fleet view never loads it.
function loadLibrary() {
  return (library ??= new Promise((onload, reject) => {
    const onerror = () => reject((library = null));
    document.head.append(element("script", { src: "static/plotly.min.js", onload, onerror }));
  }));
}

// Plotly reads a few HTML tags in any text, and %{...} in hover text.
const plain = (text) => text.replace(/[&<>%]/g, (sign) => `&#${sign.charCodeAt(0)};`);

// Plotly shows the time that it is given, and ignores offsets.
function localTime(text) {
  const time = new Date(text);
  return new Date(time - 60000 * time.getTimezoneOffset()).toISOString().slice(0, -1);
}

export async function drawTimeline(target, { machine, model, conditions, decisions }) {
  const key = JSON.stringify([machine, decisions[0].record]);
  if (key === drawn) return;
  await loadLibrary();
  drawn = key;
  const periods = decisions.filter((d) => !d.superseded).sort((a, b) => Date.parse(a.period_end) - Date.parse(b.period_end));
  const x = periods.map((period) => localTime(period.period_end));
  const monitored = new Set(model.monitors.map(({ name }) => name));
  const sensors = model.sensors.filter(({ name, limits }) => !monitored.has(name) && (limits.alarm ?? limits.trip) != null);
  const limited = sensors.slice(0, MOST_SENSORS).map(({ name, unit, limits }) => ({ name, unit, thresholds: Object.values(limits), lines: "limits" }));
  const gauges = [...limited, ...model.monitors];
  const count = gauges.length + 2;
  const traces = [];
  const layout = {
    height: count * PANEL_PX + 90,
    margin: { l: 70, r: 15, t: 25, b: 70 },
    font: { family: "system-ui, sans-serif", size: 13 },
    hovermode: "x",
    dragmode: false,
    legend: { orientation: "h", y: 0, yref: "container", yanchor: "bottom", traceorder: "normal" },
    xaxis: { type: "date", anchor: `y${count}`, fixedrange: true },
    shapes: [],
    annotations: [],
  };
  const panel = (index, title, axis) => {
    const suffix = index ? index + 1 : "";
    const top = 1 - index / (count - GAP);
    const domain = [Math.max(top - (1 - GAP) / (count - GAP), 0), top];
    layout[`yaxis${suffix}`] = { domain, fixedrange: true, automargin: true, zeroline: false, ...axis };
    layout.annotations.push({
      text: `<b>${plain(title)}</b>`, showarrow: false,
      xref: "paper", x: 0, xanchor: "left", yref: "paper", y: top, yanchor: "bottom",
    });
    return `y${suffix}`;
  };

  gauges.forEach(({ name, unit, thresholds, lines }, index) => {
    const yaxis = panel(index, `${name}${unit ? ` (${unit})` : ""}, with its ${lines ?? "thresholds"} dashed`);
    const y = periods.map((period) => period.readings[name]?.value ?? null);
    traces.push({ x, y, yaxis, name: plain(name), mode: "lines+markers", showlegend: false, line: { color: "#1b2430", width: 1.5 }, marker: { size: 5 } });
    for (const level of thresholds) {
      const line = { color: "#b84a00", width: 1, dash: "dash" };
      layout.shapes.push({ type: "line", xref: "paper", x0: 0, x1: 1, yref: yaxis, y0: level, y1: level, line });
    }
  });

  const beliefAxis = panel(count - 2, "Chance of each condition", { range: [0, 1], tickformat: ".0%" });
  conditions.forEach((name, index) => {
    const colour = conditionColour(index, conditions.length);
    const y = periods.map((period) => period.conditions[name] ?? 0);
    traces.push({ x, y, yaxis: beliefAxis, name: plain(name), mode: "lines", stackgroup: "belief", fillcolor: colour, line: { width: 0, color: colour } });
  });

  const ticks = { tickvals: model.actions.map((_, index) => index), ticktext: model.actions.map(plain) };
  const yaxis = panel(count - 1, "Actions", { ...ticks, range: [-0.6, model.actions.length - 0.4] });
  const rank = (action) => (model.actions.includes(action) ? model.actions.indexOf(action) : null);
  const color = periods.map((period) => actionColours(period.action)[0]);
  const outline = { color: "#566170", width: 1 };
  traces.push(
    { x, y: periods.map((p) => rank(p.action)), yaxis, name: "advised", mode: "markers", marker: { color, size: 9, line: outline } },
    { x, y: periods.map((p) => (p.done === "keep" ? null : rank(p.done))), yaxis, name: "done", mode: "markers", marker: { symbol: "square-open", size: 15, color: "#1b2430", line: { width: 2 } } },
  );
  await window.Plotly.react(target, traces, layout, { displayModeBar: false, responsive: true });
}
