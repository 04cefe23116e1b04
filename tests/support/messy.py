"""Seeded text files with the columns y, x, town and note, and all that makes them hard to cut."""

import gzip
import json
import random

NOTES = ['"a\nb"', '"1,2,3,4\n5,6,York,8\n9"', '"say ""hi""\n"', '"\n"', '""', '"a,b;c"', "é"]
STRAY = ['5" pipe', ' "padded" ', '"half" way', 'x"\t']
GAPS = ["", "NA", " NA", "-", "nan"]
FAULTS = ["4O", "+nan", "inf", "1,234", "0,5", '"open', "1\n"]


def csv_text(rng, rows):
    mark = rng.choice(",,,;\t ")
    notes = rng.choice([["n"], ['"n"', "n"], ["n"] * 9 + NOTES, NOTES, ["n"] * 9 + NOTES + STRAY])
    notes = [*notes, *['"' + "long\n" * 90 + '"'] * (rng.random() < 0.1)]
    decimal, decimals_from = rng.choice("...,"), rng.choice([0, rows // 2, rows])
    faulty = rng.randrange(rows) if rng.random() < 0.35 else None
    names = rng.sample(["y", "x", "town", "note"], 4)

    def number(row):
        if rng.random() < 0.02 and mark != " ":
            return rng.choice(GAPS)
        if row < decimals_from:
            return str(rng.randint(-99, 999))
        text = f"{rng.gauss(0, 30):.{rng.choice([1, 2, 2, 3, 15])}f}".replace(".", decimal)
        return f'"{text}"' if mark in text else text

    lines = [*rng.choice([[], [], ["A title", ""]]), mark.join(names)]
    for row in range(rows):
        town = rng.choice(["York", "Hull", '"Hull"', "Newcastle" if 2 * row > rows else "York"])
        cells = {"y": number(row), "x": number(row), "town": town, "note": rng.choice(notes)}
        if row == faulty:
            cells[rng.choice(["x", "town"])] = rng.choice(FAULTS)
        lines.append(mark.join(cells[name] for name in names))
        if rng.random() < 0.03:
            lines.append(rng.choice(["", " ", mark * 3]))
    return "\n".join(lines)


def ndjson_text(rng, rows):
    lines = []
    for _ in range(rows):
        record = {"y": rng.gauss(0, 1), "x": rng.randint(0, 99), "town": rng.choice("AB")}
        lines += [json.dumps(record | {"note": 'a\n"'}), *[""] * (rng.random() < 0.05)]
    if rng.random() < 0.35:
        lines[rng.randrange(len(lines))] = rng.choice(["{", "[1]", '{"y": 1, "x": "4O"}'])
    return "\n".join(lines)


def write_messy(folder, seed):
    """Write one file or several into `folder`, and return the options to read them with."""
    rng = random.Random(seed)
    suffix, make = rng.choice([("csv", csv_text)] * 5 + [("ndjson", ndjson_text)])
    code_page = rng.random() < 0.15
    count = rng.choice([1, 1, 3])
    folder.mkdir()
    for number in range(count):
        text = make(rng, rng.randint(20, 80) if count == 1 else rng.choice([1, 8, 40]))
        text += rng.choice(["\n", "\n", "", "\n\x1a"])
        ends = rng.choice([["\n"], ["\n"], ["\r\n"], ["\r"], ["\n", "\r\n", "\r"]])
        text = "".join(rng.choice(ends) if c == "\n" else c for c in text)
        encoding = rng.choice(["utf-8"] * 5 + ["utf-8-sig", "utf-8-sig", "utf-16"])
        data = text.encode("cp1252" if code_page else encoding)
        packed = count > 1 and rng.random() < 0.4
        (folder / f"{number}.{suffix}").write_bytes(gzip.compress(data) if packed else data)
    return {"encoding": "cp1252"} if code_page else {}
