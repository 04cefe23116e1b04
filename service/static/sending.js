// Send a file's rows to a model: whole, or in pieces that can be taken up again.

import { bytesOf, NEWLINE, pieces, rowEnds, shuffled } from "./lines.js";
import { byId, changed, count, json, request } from "./shared.js";

const PREVIEW_BYTES = 1 << 20;
const TAIL_BYTES = 1 << 14;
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

export const typeOf = (file) => TYPES[file.name.toLowerCase().split(".").pop()] ?? "text/csv";
export const uploadOf = (file) => `${file.name.slice(-200)}:${file.size}-${file.lastModified}`;

const post = (path, body, type) => json(path, { method: "POST", body, headers: { "Content-Type": type } });

export async function look(file, read) {
  const type = typeOf(file);
  const start = await bytesOf(file.slice(0, PREVIEW_BYTES));
  const ends = rowEnds(start);
  // Compressed and UTF-16 files cannot be cut at line ends, so they go in one piece.
  const plain = type === "text/csv" && !start.includes(0) && !/\.(gz|zip|bz2|xz|zst|lz4)$/i.test(file.name) && ends.length > 1;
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

async function shown(file, work) {
  const [bar, text] = byId("sending").children;
  const advance = (share, rows) => {
    bar.value = share;
    text.textContent = `Sending ${file.name}: ${count(rows)} rows so far. Keep this page open.`;
    changed();
  };
  byId("sending").hidden = false;
  advance(0, 0);
  await work(advance).finally(() => (byId("sending").hidden = true));
}

export const sendWhole = (path, file) => shown(file, () => post(`${path}/rows`, file, typeOf(file)));

// The model notes where each piece stops, and calls the upload unfinished until it is ended. The
// shuffle is seeded, so the same file can go on `from` there.
export function sendInPieces(path, { file, header, rowBytes }, from = "") {
  return shown(file, async (advance) => {
    const [upload, rows] = [uploadOf(file), await shuffled(file, header)];
    for await (const [piece, start, stop] of pieces(rows, header, rowBytes, Number(from || header))) {
      const query = new URLSearchParams({ upload, start: start > header ? start : "", stop });
      advance(stop / rows.size, (await post(`${path}/rows?${query}`, piece, "text/csv")).rows);
    }
    await request(`${path}/uploads?${new URLSearchParams({ upload })}`, { method: "DELETE" });
  });
}
