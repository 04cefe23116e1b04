import { count, element, number } from "./shared.js";

const HEIGHT = 230;
const MARGIN = { top: 12, right: 22, bottom: 38, left: 62 };

function logTicks(scale, most) {
  const [low, high] = scale.domain();
  const all = scale.ticks();
  const leading = (value) => Math.round(value / 10 ** Math.floor(Math.log10(value) + 1e-9));
  const digits = high / low > 300 ? [1] : [1, 2, 5];
  const round = all.filter((value) => digits.includes(leading(value)));
  if (round.length < 2) return d3.scale.linear().domain([low, high]).ticks(3);
  return round.filter((_, i) => i % Math.ceil(round.length / most) === 0);
}

// `points` are [rows, value]. `goal` is a level to reach, and `projected` the point that reaches it.
export function drawChart(container, { points, label, empty, goal = null, projected = null }) {
  const width = container.clientWidth;
  const content = JSON.stringify([points, goal, projected, width, empty]);
  if (container.content === content) return;
  container.content = content;
  container.replaceChildren();
  points = points.filter(([, value]) => value > 0);
  if (!points.length) return container.append(element("p", { className: "muted" }, empty));

  const shown = projected ? [...points, projected] : points;
  const padded = ([low, high]) => [low / 1.25, high * 1.25];
  const values = [...shown.map(([, value]) => value), ...(goal ? [goal] : [])];
  const [left, right, bottom] = [MARGIN.left, width - MARGIN.right, HEIGHT - MARGIN.bottom];
  const x = d3.scale.log().domain(padded(d3.extent(shown, ([rows]) => rows))).range([left, right]);
  const y = d3.scale.log().domain(padded(d3.extent(values))).range([bottom, MARGIN.top]);
  const last = points.at(-1);
  const svg = d3.select(container).append("svg").attr({
    width, height: HEIGHT, role: "img",
    "aria-label": `${label} against rows, on log axes: ${number(last[1])} at ${count(last[0])} rows`,
  });

  const plain = y.domain()[0] >= 1e-3 && y.domain()[1] < 1e6;
  const axis = (scale, side, most) => d3.svg.axis().scale(scale).orient(side).tickValues(logTicks(scale, most)).tickPadding(6);
  svg.append("g").attr("transform", `translate(0,${bottom})`)
    .call(axis(x, "bottom", width / 70).tickSize(MARGIN.top - bottom).tickFormat(d3.format("s")));
  svg.append("g").attr("transform", `translate(${left},0)`)
    .call(axis(y, "left", 6).tickSize(left - right).tickFormat((value) => (plain ? number(value, 2) : Number(value.toPrecision(3)).toExponential())));
  svg.append("text").attr({ x: (left + right) / 2, y: HEIGHT - 3, "text-anchor": "middle" }).text("rows");

  const line = d3.svg.line().x(([rows]) => x(rows)).y(([, value]) => y(value));
  if (goal) {
    svg.append("line").attr({ class: "goal", x1: left, x2: right, y1: y(goal), y2: y(goal) });
    svg.append("text").attr({ class: "goal-label", x: left + 6, y: Math.max(12, y(goal) - 6) }).text(`stop at ${number(goal, 3)}`);
  }
  if (projected) svg.append("path").attr({ class: "projection", d: line([last, projected]) });
  svg.append("path").attr({ class: "series", d: line(points) });
  svg.append("circle").attr({ class: "dot", cx: x(last[0]), cy: y(last[1]), r: 3.5 });
}

// An interval on a scale of its own, with zero in the middle: terms have different units.
export function drawInterval(cell, value, lower, upper) {
  const reach = Math.max(Math.abs(lower), Math.abs(upper)) || 1;
  const x = d3.scale.linear().domain([-reach, reach]).range([5, 115]);
  const svg = d3.select(cell).append("svg").attr({ width: 120, height: 16, "aria-hidden": true });
  svg.append("line").attr({ class: "zero", x1: 60, x2: 60, y1: 0, y2: 16 });
  svg.append("line").attr({ class: "span", x1: x(lower), x2: x(upper), y1: 8, y2: 8 });
  svg.append("circle").attr({ class: "dot", cx: x(value), cy: 8, r: 3 });
}
