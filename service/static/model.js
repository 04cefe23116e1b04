// Show a model: its answer first, and then how the answer settled.

import { jobRow, versionRow } from "./actions.js";
import { drawCurve, drawInterval, drawResiduals } from "./charts.js";
import { byId, count, element, fill, json, modelPath, number } from "./shared.js";

const MOST_TERMS = 300;
const RULES = ["trace", "relative_error", "scaled_error", "standard_error", "tolerance"];

let cached = { stamp: null };

// All but the jobs are asked for only when the model has changed.
export async function fetchModel(info) {
  const [path, stamp] = [modelPath(info.name), JSON.stringify(info)];
  const { jobs } = await json(`jobs?limit=20&model=${encodeURIComponent(info.name)}`);
  if (stamp !== cached.stamp) {
    const [summary, metrics, { versions }] = await Promise.all(["summary", "metrics", "versions"].map((part) => json(`${path}/${part}`)));
    cached = { stamp, summary, versions, ...metrics };
  }
  return { ...cached, info, jobs };
}

const fact = ([name, value]) => element("div", {}, element("dt", {}, name), element("dd", {}, value));

export function showModel({ info, jobs, history, residuals, summary, versions }) {
  byId("title").textContent = info.name;
  const [state, words] = verdict(info, summary);
  Object.assign(byId("state"), { textContent: state, className: state === "converged" ? "badge good" : "badge" });
  byId("verdict").textContent = words;
  fill(byId("facts"), facts(info, summary), fact);
  fill(byId("warnings"), summary.warnings, (text) => element("li", {}, text));
  const all = terms(summary);
  byId("answer").hidden = !all.length;
  fill(byId("terms"), all.slice(0, MOST_TERMS), termRow);
  const references = Object.entries(summary.references ?? {}).map(([column, level]) => `${level} for ${column}`);
  byId("references").textContent = references.length ? `Each level is compared with its reference: ${references.join(", ")}.` : "";
  byId("more").textContent =
    all.length > MOST_TERMS ? `The first ${MOST_TERMS} of ${count(all.length)}. The API has them all.` : "";
  const traces = [["tr(M)", summary.covariance_trace], ["Checked trace", summary.checked_trace]];
  fill(byId("traces"), traces.filter(([, value]) => value !== null).map(([name, value]) => [name, number(value, 3)]), fact);
  showCharts(info, history, summary);
  drawResiduals(byId("residuals"), residuals, "Least squares on a number has this plot, once it has rows.");
  fill(byId("jobs"), jobs, jobRow);
  fill(byId("versions"), versions.map((version) => ({ ...version, name: info.name })), versionRow);
}

function verdict({ spec, uploads }, { rows, converged, rows_to_stop, covariance_trace, warnings }) {
  if (Object.keys(uploads).length) return ["unfinished", "Only a part of a file is in the model so far."];
  if (!rows) return ["no rows yet", "Add a file below, start a job, or post rows."];
  const within = spec.stop.scaled_error;
  const goal = within ? `each standardised slope is known to within ${within}` : "the accuracy asked for is reached";
  if (converged) return ["converged", `No more rows are needed: ${RULES.filter((rule) => spec.stop[rule]).length > 1 ? "a stop rule is met" : goal}.`];
  if (RULES.some((rule) => spec.stop[rule])) {
    const blocked = warnings.length ? "No stop rule is met, and more rows may not help. See the warnings." : "More rows are needed. How many cannot be said yet.";
    return ["not converged", rows_to_stop ? `More rows are needed: about ${number(rows_to_stop, 2)}, until ${goal}.` : blocked];
  }
  const halved = covariance_trace && spec.forgetting === 1 ? " Four times the rows would halve each interval." : "";
  return ["no stop rule", `No accuracy was asked for.${halved}`];
}

function facts({ spec }, summary) {
  const twoClasses = summary.classes && summary.targets.length === 1;
  const measure = (name, value) => typeof value === "number" && [name, number(value)];
  const absorbed = Object.entries(summary.absorbed ?? {}).map(([name, levels]) => `${name} (${count(levels)})`);
  return [
    spec.formula ? ["Formula", spec.formula] : spec.target && ["Target", [spec.target].flat().join(", ")],
    ["Rows", count(summary.rows)],
    summary.rows_dropped && ["Dropped for a gap", count(summary.rows_dropped)],
    summary.rows_skipped && ["Skipped as bad", count(summary.rows_skipped)],
    measure(spec.loss === "squared" ? "R²" : "Pseudo-R²", summary.r_squared),
    measure("Within R²", summary.within_r_squared),
    spec.loss === "squared" && typeof summary.noise_variance === "number" && measure("Residual sd", summary.noise_variance ** 0.5),
    measure("Deviance", summary.deviance),
    measure("Margin", summary.margin),
    twoClasses && ["Positive class", String(summary.classes[1] ?? "another class")],
    absorbed.length && ["Absorbed", absorbed.join(", ")],
    spec.ridge && ["Ridge", number(spec.ridge)],
    spec.l1 && ["Lasso", number(spec.l1)],
    spec.covariance !== "classical" && ["Errors", spec.cluster ? `by ${[spec.cluster].flat().join(", ")}` : spec.covariance],
    spec.loss !== "squared" && ["Loss", spec.loss],
    spec.solver.name !== "ksgd" && ["Solver", spec.solver.name],
  ].filter(Boolean);
}

function showCharts({ spec }, history, summary) {
  const series = (field) => history.map((point) => [point.rows_read, point[field]]);
  const size = summary.coefficients.flat().reduce((sum, value) => sum + value ** 2, 0);
  const [last, ahead] = [history.at(-1), summary.rows_to_stop];
  const projected = ahead && last?.covariance_trace
    ? [last.rows_read + ahead, (last.covariance_trace * last.rows) / (last.rows + ahead)]
    : null;
  // A rule on single terms names no trace, so its goal is the trace at which it should be met.
  const named = Math.max(spec.stop.trace ?? 0, (spec.stop.relative_error ?? 0) ** 2 * size);
  const goal = named || ((spec.stop.scaled_error || spec.stop.standard_error) && projected?.[1]) || null;
  drawCurve(byId("trace"), {
    points: series("covariance_trace"), label: "tr(M)", goal, projected,
    empty: summary.rank === null ? "This solver keeps no covariance." : "There is no error bar yet.",
  });
  drawCurve(byId("loss"), { points: series("loss"), label: "Loss", empty: "This starts with the second batch." });
}

function terms(summary) {
  const several = summary.targets.length > 1;
  const aliased = new Set(summary.aliased);
  return summary.targets.flatMap((target, j) =>
    summary.names.map((name, i) => {
      const [value, error, lower, upper, p] = ["coefficients", "standard_errors", "lower", "upper", "p"]
        .map((field) => (several ? summary[field][i][j] : summary[field][i]));
      // Where there is no exact interval, two standard errors give a rough one.
      const rough = lower === null && error !== null;
      return {
        name: several ? `${target}: ${name}` : name, value, error, p, rough, aliased: aliased.has(name),
        lower: rough ? value - 1.96 * error : lower, upper: rough ? value + 1.96 * error : upper,
      };
    }));
}

function termRow({ name, value, error, p, lower, upper, rough, aliased }) {
  const interval = lower === null ? "–" : `${rough ? "≈ " : ""}${number(lower)} to ${number(upper)}`;
  const texts = [number(value, 6), interval, aliased ? "aliased" : number(error, 3), p !== null && p < 0.001 ? "< 0.001" : number(p, 2)];
  const picture = element("td");
  if (lower !== null) drawInterval(picture, value, lower, upper);
  return element("tr", {}, element("th", { scope: "row" }, name), ...texts.map((text) => element("td", {}, text)), picture);
}
