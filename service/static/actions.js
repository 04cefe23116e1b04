// What can be done with the model on show: add rows, run jobs, predict, roll back, save, delete.

import { look, sendInPieces, sendWhole, typeOf, uploadOf } from "./sending.js";
import { byId, changed, count, element, modelPath, onSubmit, report, request, save, send } from "./shared.js";

const WHOLE_BYTES = 64 << 20;

const act = (asked) => asked.then(() => report(null), report).then(changed);

export function jobRow(job) {
  const active = job.state === "queued" || job.state === "running";
  const total = job.rows_total && !job.follow ? job.rows_total : null;
  const notes = [
    active && job.follow ? `following every ${job.follow} s` : job.state,
    `${count(job.rows_read)}${total ? ` of ${count(total)}` : ""} rows`,
    job.epoch > 1 && `pass ${job.epoch}`,
    job.lag && `${count(job.lag)} messages behind`,
    job.undone && "rolled back",
  ];
  const row = element("li", {}, element("span", {}, job.source));
  if (active && !job.follow) row.append(element("progress", { ariaLabel: "Rows read", ...(total && { max: total, value: job.rows_read }) }));
  row.append(element("span", { className: "muted" }, notes.filter(Boolean).join(", ")));
  if (job.state !== "succeeded") {
    const [path, method] = active ? [`jobs/${job.id}`, "DELETE"] : [`jobs/${job.id}/resume`, "POST"];
    const onclick = () => act(request(path, { method }));
    row.append(element("button", { id: `job-${job.id}`, type: "button", onclick }, active ? "Cancel" : "Resume"));
  }
  row.append(element("p", { className: "error" }, job.error ?? job.waiting ?? ""));
  return row;
}

export function versionRow({ name, version, rows, time, before }, place) {
  const when = new Date(1000 * time).toLocaleString([], { dateStyle: "medium", timeStyle: "medium" });
  const note = !place ? "now" : before ? `${when}, before a${before === "unusual batch" ? "n" : ""} ${before}` : when;
  const row = element("li", {}, element("span", {}, `${count(rows)} rows`), element("small", {}, note));
  const onclick = () => confirm(`Return ${name} to ${count(rows)} rows? This can be undone.`) && act(send(`${modelPath(name)}/rollback`, "POST", { version }));
  if (place) row.append(element("button", { id: `version-${version}`, onclick }, "Roll back"));
  return row;
}

// A file goes whole if it can, so that it is learned entirely or not at all.
async function addRows({ name, spec, uploads }) {
  const [file] = byId("add-file").files;
  const from = uploads[uploadOf(file)];
  const { encoding, decimal, missing, skip_rows, skip_footer } = spec.read;
  const canCut = from || (file.size > WHOLE_BYTES && !skip_rows && !skip_footer);
  const looked = canCut && await look(file, { ...(encoding && { encoding }), ...(decimal && { decimal }), missing });
  if (looked && looked.header !== null) await sendInPieces(modelPath(name), looked, from);
  else if (from) throw new Error("This file cannot be taken up where it stopped. Roll back, and add it again.");
  else await sendWhole(modelPath(name), file);
  byId("add").reset();
}

async function predict({ name }) {
  const [file] = byId("predict-file").files;
  const query = new URLSearchParams({ format: "csv", keep: byId("keep").value, unseen: byId("unseen").value });
  if (byId("interval").checked) query.set("interval", 0.95);
  const options = { method: "POST", body: file, headers: { "Content-Type": typeOf(file) } };
  await save(await request(`${modelPath(name)}/predict?${query}`, options), `${name}-predictions.csv`);
}

async function startJob({ name }) {
  const follow = Number(byId("follow").value) || null;
  const asked = { source: byId("source").value.trim(), only_new: byId("only-new").checked || follow !== null, follow };
  await send(`${modelPath(name)}/jobs`, "POST", asked);
  byId("job").reset();
}

export function startActions(shown) {
  onSubmit("add", () => addRows(shown()));
  onSubmit("predict", () => predict(shown()));
  onSubmit("job", () => startJob(shown()));
  byId("export").onclick = () => {
    const { name } = shown();
    act(request(`${modelPath(name)}/export`).then((file) => save(file, `${name}.rowfit.zip`)));
  };
  byId("delete").onclick = () => {
    const { name } = shown();
    if (!confirm(`Delete ${name} and every row that it has learned?`)) return;
    act(request(modelPath(name), { method: "DELETE" }).then(() => (location.hash = "")));
  };
}
