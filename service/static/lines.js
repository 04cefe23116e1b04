// Cut a text file between its rows.

const SHUFFLED_BYTES = 64 << 20;
const PIECE_BYTES = 4 << 20;
const QUOTE = 34;
export const NEWLINE = 10;

export const bytesOf = async (blob) => new Uint8Array(await blob.arrayBuffer());

// Where each row ends. A line break inside quotes ends none.
export function rowEnds(bytes) {
  const ends = [];
  let quoted = false;
  bytes.forEach((byte, i) => {
    if (byte === QUOTE) quoted = !quoted;
    else if (byte === NEWLINE && !quoted) ends.push(i + 1);
  });
  return ends;
}

// Files are often sorted, and both the error bar and a one-pass classification need mixed rows.
export async function shuffled(file, header) {
  if (file.size > SHUFFLED_BYTES) return file;
  const bytes = await bytesOf(new Blob([file.slice(header), "\n"]));
  const ends = rowEnds(bytes);
  if (ends.at(-1) !== bytes.length) return file; // a stray quote hides where the rows end
  const order = Uint32Array.from(ends.keys());
  const mixed = new Uint8Array(bytes.length);
  for (let i = 0, at = 0, seed = 1; i < order.length; i++) {
    seed = (seed * 48271) % 2147483647;
    const j = i + (seed % (order.length - i));
    const row = bytes.subarray(ends[order[j] - 1] ?? 0, ends[order[j]]);
    order[j] = order[i];
    mixed.set(row, at);
    at += row.length;
  }
  return new Blob([file.slice(0, header), mixed]);
}

// From the byte `first` on, each piece with the header, and where it starts and stops. Pieces
// start small and grow, so that the chart shows the whole fall of the error.
export async function* pieces(file, header, rowBytes, first) {
  let size = Math.max(40 * rowBytes, file.size / 2000);
  for (let start = first; start < file.size; size = Math.min(PIECE_BYTES, size * 1.3)) {
    let stop = Math.min(file.size, Math.ceil(start + size));
    if (stop < file.size) stop = start + (rowEnds(await bytesOf(file.slice(start, stop))).at(-1) ?? file.size - start);
    yield [new Blob([file.slice(0, header), file.slice(start, stop)]), start, stop];
    start = stop;
  }
}
