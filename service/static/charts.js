// Charts by Plotly, which is loaded with the first of them. It is given no text of the user's.

import { changed, count, element, number } from "./shared.js";

let loading = null;

const colour = (name) => getComputedStyle(document.documentElement).getPropertyValue(`--${name}`).trim();
const columns = (points) => ({ x: points.map(([x]) => x), y: points.map(([, y]) => y) });

// `chart` is null if there is nothing to draw. Nothing is drawn again unless it has changed.
function draw(container, chart, empty) {
  if (chart && !window.Plotly) {
    loading ??= document.head.appendChild(element("script", { src: "static/plotly.js", onload: changed }));
    return;
  }
  const content = JSON.stringify([chart, empty, container.clientWidth]);
  if (container.content === content) return;
  container.content = content;
  if (!chart) {
    window.Plotly?.purge(container);
    Object.assign(container, { role: null, ariaLabel: null });
    return container.replaceChildren(element("p", { className: "muted" }, empty));
  }
  container.querySelector(":scope > p")?.remove();
  Object.assign(container, { role: "img", ariaLabel: chart.description });
  const axis = { gridcolor: colour("line"), zerolinecolor: colour("muted"), fixedrange: true, automargin: true };
  Plotly.react(container, chart.traces, {
    width: container.clientWidth, height: 220, margin: { t: 12, r: 12, b: 40, l: 44 },
    showlegend: false, paper_bgcolor: "transparent", plot_bgcolor: "transparent",
    font: { color: colour("muted"), family: "system-ui, sans-serif", size: 12 },
    xaxis: { ...axis, ...chart.x }, yaxis: { ...axis, ...chart.y }, shapes: chart.shapes,
  }, { displayModeBar: false });
}

function logAxis(values, more) {
  const [low, high] = [Math.log10(Math.min(...values) / 1.25), Math.log10(Math.max(...values) * 1.25)];
  return { type: "log", range: [low, high], ...(high - low > 1.5 ? { dtick: Math.ceil((high - low) / 6) } : { nticks: 5, minorloglabels: "complete" }), ...more };
}

// `points` are [rows, value]. `goal` is a level to reach, and `projected` the point that reaches it.
export function drawCurve(container, { points, label, empty, goal = null, projected = null }) {
  points = points.filter(([rows, value]) => rows > 0 && value > 0);
  if (!points.length) return draw(container, null, empty);
  const [last, color] = [points.at(-1), colour("accent")];
  const all = columns(projected ? [...points, projected] : points);
  const hovertemplate = "%{y:.3g} at %{x:,} rows<extra></extra>";
  draw(container, {
    description: `${label} against rows, on log axes: ${number(last[1])} at ${count(last[0])} rows`,
    traces: [
      { ...columns(points), mode: "lines", line: { color }, hovertemplate },
      { ...columns([last]), mode: "markers", marker: { color, size: 7 }, hovertemplate },
      ...(projected ? [{ ...columns([last, projected]), name: "projection", mode: "lines", line: { color, dash: "dot" }, hovertemplate }] : []),
    ],
    x: logAxis(all.x, { title: { text: "rows" } }),
    y: logAxis([...all.y, ...(goal ? [goal] : [])], { exponentformat: "e" }),
    shapes: goal ? [{
      type: "line", xref: "paper", x0: 0, x1: 1, y0: goal, y1: goal, line: { color: colour("good"), dash: "dash", width: 1 },
      label: { text: `stop at ${number(goal, 3)}`, textposition: "start", font: { color: colour("good") } },
    }] : [],
  });
}

export function drawResiduals(container, bins, empty) {
  if (!bins.length) return draw(container, null, empty);
  const color = colour("accent");
  const along = (sds) => columns(bins.map(({ fitted, mean, sd }) => [fitted, mean + sds * sd]));
  const edge = { mode: "lines", line: { width: 0 }, hoverinfo: "skip" };
  draw(container, {
    description: `The mean and spread of the residuals, in ${bins.length} bins of the fitted value`,
    traces: [
      { ...along(-1), ...edge },
      { ...along(1), ...edge, fill: "tonexty", fillcolor: `${color}30` },
      { ...along(0), mode: "lines+markers", line: { color }, marker: { size: 5 }, hovertemplate: "%{y:.3g} at %{x:.4g}<extra></extra>" },
    ],
    x: { title: { text: "fitted" }, zeroline: false },
  });
}

// An interval on a scale of its own, with zero in the middle: terms have different units.
export function drawInterval(cell, value, lower, upper) {
  const x = (at) => 60 + (55 * at) / (Math.max(Math.abs(lower), Math.abs(upper)) || 1);
  const add = (parent, tag, attributes) => {
    const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
    for (const [name, given] of Object.entries(attributes)) node.setAttribute(name, given);
    return parent.appendChild(node);
  };
  const svg = add(cell, "svg", { width: 120, height: 16, "aria-hidden": true });
  add(svg, "line", { class: "zero", x1: 60, x2: 60, y1: 0, y2: 16 });
  add(svg, "line", { class: "span", x1: x(lower), x2: x(upper), y1: 8, y2: 8 });
  add(svg, "circle", { class: "dot", cx: x(value), cy: 8, r: 3 });
}
