// Make a model in the browser: look at a file's columns, or name a source for a job.

import { look, sendInPieces, sendWhole } from "./sending.js";
import { byId, count, element, json, modelLink, modelPath, onSubmit, report, request, send } from "./shared.js";

const MOST_LEVELS = 50;
const MOST_CLASSES = 10;
const ID = /(^|[^a-z])(id|index|row|no|nr|column1)$/i;

let chosen = null;

function readOptions() {
  const [encoding, decimal] = [byId("encoding").value, byId("decimal").value];
  const missing = byId("missing").value.split(";").map((text) => text.trim()).filter(Boolean);
  return { ...(encoding && { encoding }), ...(decimal && { decimal }), missing };
}

async function choose(file) {
  report(null);
  byId("choices").hidden = true;
  byId("reading").hidden = !file;
  if (!file) return;
  chosen = await look(file, readOptions()).catch((error) => {
    byId("reading").open = true;
    throw error;
  });
  const { columns, rows } = chosen.preview;
  if (columns.some(({ problem }) => problem?.includes("read."))) byId("reading").open = true;
  const isId = ({ name, kind, levels }) =>
    kind === "text" ? levels > Math.min(MOST_LEVELS, Math.max(2, rows / 2)) : levels === rows && ID.test(name);
  const targets = columns.filter((column) => column.kind !== "unusable" && !isId(column));
  if (!targets.length) throw new Error(columns.find((column) => column.problem)?.problem ?? "No column can be predicted.");
  byId("target").replaceChildren(...targets.map(({ name }) => new Option(name, name)));
  byId("target").value = (targets.findLast((column) => column.kind === "number") ?? targets.at(-1)).name;
  byId("features").replaceChildren(...columns.map((column) => {
    const note = column.problem ?? (column.kind === "text" ? `${count(column.levels)} levels` : "");
    const box = element("input", { type: "checkbox", value: column.name, checked: targets.includes(column), disabled: column.kind === "unusable" });
    return element("label", {}, box, ` ${column.name} `, element("small", {}, note));
  }));
  byId("cluster").replaceChildren(...columns.map(({ name }) => new Option(name, name)));
  const stem = file.name.replace(/\..*$/, "").replace(/[^A-Za-z0-9_-]+/g, "-").replace(/^[_-]+/, "").slice(0, 100) || "model";
  let name = stem;
  for (let n = 2; await exists(name); n++) name = `${stem}-${n}`;
  byId("name").value = name;
  showTarget();
  byId("choices").hidden = false;
  if (!byId("reading").open) byId("target").focus();
}

async function exists(name) {
  const before = name.slice(0, -1) + String.fromCharCode(name.charCodeAt(name.length - 1) - 1) + "~";
  return (await json(`models?limit=1&after=${encodeURIComponent(before)}`)).models[0]?.name === name;
}

const targetColumn = () => chosen.preview.columns.find(({ name }) => name === byId("target").value);

function showTarget() {
  const { kind, levels } = targetColumn();
  byId("as").hidden = kind === "text" || levels > MOST_CLASSES;
  byId("loss-kind").value = kind === "text" || (levels === 2 && chosen.preview.rows > MOST_CLASSES) ? "classes" : "number";
  for (const box of byId("features").querySelectorAll("input")) box.parentNode.hidden = box.value === byId("target").value;
}

function spec() {
  const [formula, covariance] = [byId("formula").value.trim(), byId("covariance").value];
  const cluster = covariance === "cluster" ? byId("cluster").value : null;
  const { name: target, levels } = targetColumn();
  const ticked = [...byId("features").querySelectorAll("input:checked")].map((box) => box.value);
  const isNumber = byId("loss-kind").value === "number" || (formula && formula.split("~")[0].trim() !== target);
  const loss = byId("family").value || (isNumber ? "squared" : levels > 2 ? "multinomial" : "logistic");
  const [ridge, l1, standardize] = [Number(byId("ridge").value), Number(byId("l1").value), byId("standardize").checked];
  const hasErrors = !(l1 || (standardize && ridge));
  return {
    ...(formula ? { formula } : { target, features: ticked.filter((name) => name !== target && name !== cluster) }),
    loss, ridge, l1, standardize, covariance, cluster,
    stop: hasErrors && byId("accuracy").value ? { scaled_error: Number(byId("accuracy").value) } : {},
    read: { ...chosen.read, ...(chosen.header === 0 && { header: false }) },
  };
}

async function create(name, wanted) {
  if (await exists(name)) throw new Error(`There is already a model called ${name}. Choose another name.`);
  await send(modelPath(name), "PUT", wanted);
}

async function fit() {
  const [name, upload, wanted] = [byId("name").value, chosen, spec()];
  const path = modelPath(name);
  await create(name, wanted);
  location.hash = modelLink(name);
  try {
    try {
      // Errors for correlated rows depend on the rows' order, which the pieces do not keep.
      if (upload.header !== null && wanted.covariance !== "segments") return await sendInPieces(path, upload);
    } catch (error) {
      // A piece may be ambiguous where the file is not, and only the file has the true line numbers.
      if (error.status !== 422) throw error;
      await request(path, { method: "DELETE" });
      await send(path, "PUT", wanted);
    }
    await sendWhole(path, upload.file);
  } catch (error) {
    if (!(error.status < 500)) throw new Error(`${error.message}. To go on, add the same file to the model.`);
    await request(path, { method: "DELETE" }).catch(() => {});
    location.hash = "#/new";
    throw error;
  }
}

async function fitSource() {
  const [name, target] = [byId("new-name").value, byId("new-target").value.trim()];
  await create(name, target ? { [target.includes("~") ? "formula" : "target"]: target } : {});
  await send(`${modelPath(name)}/jobs`, "POST", { source: byId("new-source").value.trim() }).catch(async (error) => {
    if (error.status < 500) await request(modelPath(name), { method: "DELETE" });
    throw error;
  });
  location.hash = modelLink(name);
}

export function startUploads() {
  byId("file").onchange = () => choose(byId("file").files[0]).catch(report);
  byId("target").onchange = showTarget;
  byId("reading").onchange = byId("file").onchange;
  byId("covariance").onchange = () => (byId("clustered").hidden = byId("covariance").value !== "cluster");
  byId("formula").oninput = () => {
    const left = byId("formula").value.split("~")[0].trim();
    byId("features").parentNode.disabled = Boolean(left);
    if (left === byId("target").value || ![...byId("target").options].some(({ value }) => value === left)) return;
    byId("target").value = left;
    showTarget();
  };
  onSubmit("upload", fit);
  onSubmit("from-source", fitSource);
  for (const type of ["dragover", "dragleave", "drop"]) {
    addEventListener(type, (event) => {
      if (event.target.closest?.("#model input[type=file]")) return;
      event.preventDefault();
      byId("drop").classList.toggle("over", type === "dragover");
      if (type !== "drop" || !event.dataTransfer.files.length) return;
      location.hash = "#/new";
      byId("file").files = event.dataTransfer.files;
      byId("file").onchange();
    });
  }
  addEventListener("beforeunload", (event) => byId("sending").hidden || event.preventDefault());
}
