import { drawChart, drawInterval } from "./charts.js";
import { byId, count, element, fill, json, modelPath, number, report, request } from "./shared.js";

const MOST_TERMS = 300;

let cached = { stamp: null };

// The summary of a wide model is costly, so it is asked for only when the model has changed.
export async function fetchModel(info) {
  const path = modelPath(info.name);
  const [{ jobs }, { history }] = await Promise.all([
    json(`jobs?limit=20&model=${encodeURIComponent(info.name)}`),
    json(`${path}/metrics`),
  ]);
  const stamp = JSON.stringify([info, history.at(-1), jobs.map((job) => job.state)]);
  if (stamp !== cached.stamp) cached = { stamp, summary: await json(`${path}/summary`) };
  return { info, jobs, history, summary: cached.summary };
}

export function showModel({ info, jobs, history, summary }) {
  byId("title").textContent = info.name;
  const state = summary.converged ? "converged" : summary.rows ? "not converged" : "no rows yet";
  const hasRule = ["trace", "relative_error", "scaled_error", "standard_error", "tolerance"].some((rule) => info.spec.stop[rule]);
  Object.assign(byId("state"), {
    textContent: hasRule || !summary.rows ? state : "no stop rule",
    className: summary.converged ? "badge good" : "badge",
  });
  fill(byId("facts"), facts(info, summary), ([name, value]) =>
    element("div", {}, element("dt", {}, name), element("dd", {}, value)));
  fill(byId("warnings"), summary.warnings, (text) => element("li", {}, text));
  showCharts(info, history, summary);
  byId("jobs-card").hidden = !jobs.length;
  fill(byId("jobs"), jobs, jobRow);
  const all = terms(summary);
  fill(byId("terms"), all.slice(0, MOST_TERMS), termRow);
  byId("more").textContent =
    all.length > MOST_TERMS ? `The first ${MOST_TERMS} of ${count(all.length)}. The API has them all.` : "";
}

function facts({ spec }, summary) {
  const twoClasses = summary.classes && summary.targets.length === 1;
  return [
    ["Rows", count(summary.rows)],
    summary.rows_dropped && ["Dropped for a gap", count(summary.rows_dropped)],
    ["tr(M)", number(summary.covariance_trace, 3)],
    summary.checked_trace !== null && ["Checked trace", number(summary.checked_trace, 3)],
    summary.rows_to_stop && ["Rows still needed", `about ${number(summary.rows_to_stop, 2)}`],
    summary.margin !== null && ["Margin", number(summary.margin)],
    typeof summary.r_squared === "number" && ["R²", number(summary.r_squared, 4)],
    spec.target && ["Target", [spec.target].flat().join(", ")],
    twoClasses && ["Positive class", String(summary.classes[1] ?? "another class")],
    ["Solver", spec.loss === "squared" ? spec.solver.name : `${spec.solver.name}, ${spec.loss}`],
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
  drawChart(byId("trace"), {
    points: series("covariance_trace"), label: "tr(M)", goal, projected,
    empty: summary.rank === null ? "This solver keeps no covariance." : "There is no error bar yet.",
  });
  drawChart(byId("loss"), { points: series("loss"), label: "Loss", empty: "This starts with the second batch." });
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
  const texts = [number(value, 6), aliased ? "aliased" : number(error, 3), interval, p !== null && p < 0.001 ? "< 0.001" : number(p, 2)];
  const picture = element("td");
  if (lower !== null) drawInterval(picture, value, lower, upper);
  return element("tr", {}, element("th", { scope: "row" }, name), ...texts.map((text) => element("td", {}, text)), picture);
}

function jobRow(job) {
  const active = job.state === "queued" || job.state === "running";
  const progress = element("progress", { ariaLabel: "Rows read" });
  if (job.rows_total || !active) Object.assign(progress, { max: job.rows_total || job.rows_read + 1, value: job.rows_read });
  const read = `${count(job.rows_read)}${job.rows_total ? ` of ${count(job.rows_total)}` : ""} rows`;
  const row = element("li", {}, element("span", {}, job.source), progress,
    element("span", { className: "muted" }, `${job.state}, ${read}${job.epoch > 1 ? `, pass ${job.epoch}` : ""}`));
  if (job.state !== "succeeded") {
    const [path, method] = active ? [`jobs/${job.id}`, "DELETE"] : [`jobs/${job.id}/resume`, "POST"];
    const onclick = () => request(path, { method }).then(() => report(null), report);
    row.append(element("button", { id: `job-${job.id}`, onclick }, active ? "Cancel" : "Resume"));
  }
  row.append(element("p", { className: "error" }, job.error ?? job.waiting ?? ""));
  return row;
}

export async function download(name) {
  const href = URL.createObjectURL(await (await request(`${modelPath(name)}/export`)).blob());
  element("a", { href, download: `${name}.rowfit.zip` }).click();
  URL.revokeObjectURL(href);
}
