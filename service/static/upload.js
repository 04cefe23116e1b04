// Fit a file from the browser: look at its columns, create a model, and send the rows in pieces.

import { bytesOf, NEWLINE, pieces, rowEnds, shuffled } from "./lines.js";
import { byId, count, element, json, modelLink, modelPath, report, request } from "./shared.js";

const PREVIEW_BYTES = 1 << 20;
const TAIL_BYTES = 1 << 14;
const MOST_LEVELS = 50;
const MOST_CLASSES = 10;
const ID = /(^|[^a-z])(id|index|row|no|nr|column1)$/i;
const TYPES = {
  parquet: "application/vnd.apache.parquet",
  xlsx: "application/vnd.openxmlformats-officedocument.spreadsheetml.sheet",
  arrow: "application/vnd.apache.arrow.stream",
  dta: "application/x-stata-dta",
  sav: "application/x-spss-sav",
  sas7bdat: "application/x-sas-data",
  xpt: "application/x-sas-data",
  json: "application/json",
  jsonl: "application/x-ndjson",
  ndjson: "application/x-ndjson",
};

let chosen = null;

const post = (path, body, type) => json(path, { method: "POST", body, headers: { "Content-Type": type } });

function readOptions() {
  const [encoding, decimal] = [byId("encoding").value, byId("decimal").value];
  const missing = byId("missing").value.split(";").map((text) => text.trim()).filter(Boolean);
  return { ...(encoding && { encoding }), ...(decimal && { decimal }), missing };
}

async function look(file) {
  const type = TYPES[file.name.toLowerCase().split(".").pop()] ?? "text/csv";
  const start = await bytesOf(file.slice(0, PREVIEW_BYTES));
  const ends = rowEnds(start);
  // Compressed and UTF-16 files cannot be cut at line ends, so they go in one piece.
  const plain = type === "text/csv" && !start.includes(0) && !/\.(gz|zip|bz2|xz|zst|lz4)$/i.test(file.name) && ends.length > 1;
  const read = readOptions();
  const query = new URLSearchParams(Object.entries(read).flatMap(([name, given]) => [given].flat().map((value) => [name, value])));
  const preview = await post(`preview?${query}`, plain && file.size > start.length ? file.slice(0, ends.at(-1)) : file, type);
  let header = 0;
  for (let line = 0; line < preview.lines_above; line++) header = start.indexOf(NEWLINE, header) + 1;
  // Totals, a footer and stray quotes can only be told in their place, so such a file is not shuffled.
  const inPieces = plain && !preview.warnings.length && (file.size <= start.length || await endsPlainly(file, header, query));
  return { file, type, read, preview, header: inPieces ? header : null, rowBytes: (ends.at(-1) ?? 1) / preview.rows };
}

async function endsPlainly(file, header, query) {
  const tail = await bytesOf(file.slice(-TAIL_BYTES));
  const body = new Blob([file.slice(0, header), tail.slice(tail.indexOf(NEWLINE) + 1)]);
  return post(`preview?${query}`, body, "text/csv").then(({ warnings }) => !warnings.length, () => true);
}

async function choose(file) {
  report(null);
  byId("choices").hidden = true;
  byId("reading").hidden = !file;
  if (!file) return;
  chosen = await look(file).catch((error) => {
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
  const { name: target, levels } = targetColumn();
  const boxes = [...byId("features").querySelectorAll("input:checked")];
  return {
    target,
    features: boxes.map((box) => box.value).filter((name) => name !== target),
    loss: byId("loss-kind").value === "number" ? "squared" : levels > 2 ? "multinomial" : "logistic",
    stop: { scaled_error: Number(byId("accuracy").value) },
    read: { ...chosen.read, ...(chosen.header === 0 && { header: false }) },
  };
}

async function sendInPieces(path, { file, header, rowBytes }, advance) {
  for await (const [piece, share] of pieces(await shuffled(file, header), header, rowBytes)) {
    advance(share, (await post(`${path}/rows`, piece, "text/csv")).rows);
  }
}

async function fit(changed) {
  const [name, upload, body] = [byId("name").value, chosen, JSON.stringify(spec())];
  const path = modelPath(name);
  if (await exists(name)) throw new Error(`There is already a model called ${name}. Choose another name.`);
  const [bar, text] = byId("sending").children;
  const advance = (share, rows) => {
    bar.value = share;
    text.textContent = `Sending ${upload.file.name}: ${count(rows)} rows so far. Keep this page open.`;
    changed();
  };
  await request(path, { method: "PUT", body });
  location.hash = modelLink(name);
  byId("sending").hidden = false;
  advance(0, 0);
  try {
    try {
      if (upload.header !== null) return await sendInPieces(path, upload, advance);
    } catch (error) {
      // A piece may be ambiguous where the file is not, and only the file has the true line numbers.
      if (error.status !== 422) throw error;
      await request(path, { method: "DELETE" });
      await request(path, { method: "PUT", body });
    }
    await post(`${path}/rows`, upload.file, upload.type);
  } catch (error) {
    await request(path, { method: "DELETE" }).catch(() => {});
    location.hash = "#/new";
    throw error;
  } finally {
    byId("sending").hidden = true;
    changed();
  }
}

export function startUploads(changed) {
  byId("file").onchange = () => choose(byId("file").files[0]).catch(report);
  byId("target").onchange = showTarget;
  byId("reading").onchange = byId("file").onchange;
  byId("upload").onsubmit = async (event) => {
    event.preventDefault();
    report(null);
    byId("fit").disabled = true;
    await fit(changed).catch(report);
    byId("fit").disabled = false;
  };
  for (const type of ["dragover", "dragleave", "drop"]) {
    addEventListener(type, (event) => {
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
