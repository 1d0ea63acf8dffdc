"""Where the table is in a text file: its delimiter, its header, and its first and last rows of data.

Only the two ends of the file are looked at. `tables.py` parses what lies between.
"""

import collections
import csv
import dataclasses
import re
import warnings
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jonc.files.cells import is_comment, is_label, is_missing, is_number, is_total, without_unit
from jonc.naming import plain

SPACES = " "  # as a delimiter: any run of spaces and tabs
_DELIMITERS = "\t;|, "  # a comma may be a decimal mark, and a space part of a name, so they come last
_LINES, _BYTES = 600, 2**18  # at each end
_MARK = re.compile(r"^\s*(#+|%+|//+|!)\s*")
DATE_AND_CLOCK = r"(\d+[-/.]\d+[-/.]\d+) +(\d\d?:\d\d)"


class Row(NamedTuple):
    line: int  # from 1
    start: int  # in bytes
    end: int
    text: str
    cells: list[str]  # without the empty ones at the end

    def cell(self, index: int) -> str:
        return self.cells[index] if index < len(self.cells) else ""


@dataclasses.dataclass
class Place:
    delimiter: str
    header: Row | None
    names: list[str]  # one for each column; empty text where there is none
    rows: list[Row]  # the first rows of data
    last: list[Row]  # the last ones
    doubtful: list[Row]  # rows below those, which hold numbers under a label that is not known


def find_table(data: bytes, wanted: Sequence[str], decimal: str | None) -> Place:
    """The table whose header holds the `wanted` names, or with none, the file's main block of numbers."""
    head = {delimiter: list(_rows(data, 0, delimiter)) for delimiter in _DELIMITERS}
    delimiter, at = _by_names(head, wanted) or _by_numbers(head, decimal)
    header, below = (None, head[delimiter]) if at is None else (head[delimiter][at], head[delimiter][at + 1 :])
    below = [row for row in below if not is_comment(row.text) and (header is None or row.cells != header.cells)]
    stamped = 2 * sum(not is_label(row.cells[0]) for row in below) > len(below)
    rows = _without_preamble(below, stamped, titled=header is None)
    if not rows:
        raise ValueError("it holds no rows of numbers.")
    names = _names(header, rows, delimiter)
    start = max(rows[0].start, data.rfind(b"\n", 0, max(0, len(data) - min(_BYTES, _LINES * len(rows[0].text)))) + 1)
    tail = [row for row in _rows(data, start, delimiter, most=len(data)) if not is_comment(row.text)]
    last, doubtful = _without_footer(tail, rows, stamped)
    return Place(delimiter, header, names, [row for row in rows if row.end <= last[-1].end], last, doubtful)


def split(text: str, delimiter: str) -> list[str]:
    text = text.replace("\t", " ").strip() if delimiter == SPACES else text
    if text and delimiter != SPACES and '"' not in text:
        return [cell.strip() for cell in text.split(delimiter)]
    return [cell.strip() for cell in next(csv.reader([text], delimiter=delimiter, skipinitialspace=True), [])]


def line_ends(data: bytes | memoryview) -> int:
    """`data.count(b"\\n")`, in a fifth of its time."""
    letters = np.frombuffer(data, np.uint8)
    return sum(int(np.count_nonzero(letters[at : at + _BYTES] == ord("\n"))) for at in range(0, len(data), _BYTES))


def _rows(data: bytes, start: int, delimiter: str, most: int = _LINES) -> Iterator[Row]:
    first, limit = line_ends(memoryview(data)[:start]) + 1, start + _BYTES
    for line in range(first, first + most):
        if start >= len(data) or (start > limit and line > first + 4 and most == _LINES):
            return
        end = data.find(b"\n", start) + 1 or len(data)
        text = data[start:end].decode().rstrip("\n")
        cells = split(text, delimiter)
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            yield Row(line, start, end, text, cells)
        start = end


def _numeric(rows: list[Row]) -> list[Row]:
    return [row for row in rows if not is_comment(row.text) and any(map(is_number, row.cells))]


def _usual_width(rows: list[Row]) -> int:
    counts = collections.Counter(len(row.cells) for row in rows)
    return max(counts, key=lambda width: (counts[width], width), default=0)


def _readings(header: Row, delimiter: str) -> list[list[str]]:
    """The ways in which a header's text may be cut into names, likeliest first."""
    bare = _MARK.sub("", header.text)
    if delimiter != SPACES:
        return [
            header.cells,
            [cell for cell in header.cells if cell],
            [cell for cell in split(bare, delimiter) if cell],
        ]
    with_units = re.findall(r'"[^"]*"|\S+(?:\s+[\[(][^\])]*[\])](?!\S))?', bare)
    return [[name.strip('"') for name in with_units], re.split(r"\s{2,}|\t", bare.strip()), header.cells]


def _names(header: Row | None, rows: list[Row], delimiter: str) -> list[str]:
    numeric = _numeric(rows) or rows
    usual, widest = _usual_width(numeric), max(len(row.cells) for row in numeric)
    if header is None:
        return [""] * (usual if delimiter == SPACES else widest)
    readings, first = _readings(header, delimiter), numeric[0]
    if delimiter != SPACES and len(split(first.text, delimiter)) == len(split(header.text, delimiter)):
        return readings[0] + [""] * (min(widest, len(split(first.text, delimiter))) - len(readings[0]))
    joined = delimiter == SPACES and bool(re.search(DATE_AND_CLOCK, first.text))
    for width in (usual - joined, usual, widest):
        if found := next((names for names in readings if len(names) == width), None):
            return found
    # R and pandas leave the column of row names out of the header.
    indented = len(header.text) - len(header.text.lstrip()) > len(first.text) - len(first.text.lstrip())
    if len(readings[0]) == usual - 1 and (first.text.startswith('"') or (delimiter == SPACES and indented)):
        return ["", *readings[0]]
    return readings[0]


def _by_names(head: dict[str, list[Row]], wanted: Sequence[str]) -> tuple[str, int] | None:
    """The delimiter and the header that hold most of the names, and of those, that best fit the rows below."""
    scores, sought = {}, [plain(name) for name in wanted]
    for delimiter, rows in head.items():
        mentions = [index for index, row in enumerate(rows) if any(name in plain(row.text) for name in sought)]
        for index in mentions[:30]:
            below = _numeric(rows[index + 1 : index + 30])
            names = _names(rows[index], below, delimiter) if below else rows[index].cells
            known = {plain(each) for name in names for each in (name, without_unit(name))}
            if hits := sum(name in known for name in sought):
                fits = sum(_fits(row, len(names), delimiter) for row in below) / max(1, len(below))
                nearness = rows[index].line - below[0].line if below else -_LINES
                words = sum(not is_number(name) for name in names)
                scores[delimiter, index] = (
                    hits,
                    round(fits, 1),
                    words == len(names),
                    -_DELIMITERS.index(delimiter),
                    nearness,
                )
    best = max(scores, key=lambda key: scores[key], default=None)
    if best is None:
        return None
    rows = head[best[0]]  # a header may be repeated further down
    return best[0], next(index for index, row in enumerate(rows) if row.cells == rows[best[1]].cells)


def _fits(row: Row, width: int, delimiter: str) -> bool:
    if delimiter == SPACES:
        return len(row.cells) == width
    return len(row.cells) <= width and (all(row.cells[1:]) or len(split(row.text, delimiter)) >= width)


def _by_numbers(head: dict[str, list[Row]], decimal: str | None) -> tuple[str, int | None]:
    """The delimiter that yields most rows of numbers, and the row of names above them, if there is one."""
    numbers = {key: [sum(map(is_number, row.cells)) for row in rows] for key, rows in head.items()}
    whole = {
        key: sum(n == len(row.cells) for n, row in zip(numbers[key], rows, strict=True)) for key, rows in head.items()
    }

    def score(key: str) -> tuple:
        return whole[key], any(len(row.cells) > 1 for row in head[key]), sum(map(bool, numbers[key]))

    best = max(head, key=score)
    if best == "," and whole["\t"] == whole[","] > 0 and decimal != ".":  # each row would also pass as one number
        if decimal == ",":
            best = "\t"
        elif not any(len(row.cells) == 2 and not is_number(row.cells[0]) for row in head[","]):
            raise ValueError('its commas may separate columns or be decimal marks; set decimal to "." or ",".')
    rows, numeric = head[best], _numeric(head[best])
    if not numeric:
        raise ValueError("it holds no numbers.")
    if len(numeric) > 1 and numeric[0].cells == ["", *map(str, range(len(numeric[0].cells) - 1))]:
        return best, rows.index(numeric[0])  # pandas' header for a bare array, with its index
    width, middle = _usual_width(numeric), numeric[len(numeric) // 2]
    columns = [index for index, cell in enumerate(middle.cells) if is_number(cell)]
    first = next(row for row in numeric if all(is_number(row.cell(i)) or is_missing(row.cell(i)) for i in columns))
    for index, row in enumerate(rows[: rows.index(first)]):
        worded = [cell for cell in row.cells if cell and not is_number(cell)]
        named = not row.cells[0] or len(worded) == sum(map(bool, row.cells))
        near = all(len(other.cells) >= width - 1 for other in rows[index : rows.index(first)])
        extra = len(_names(row, numeric, best)) - width
        wider = extra > 0 and best != SPACES and not is_comment(row.text) and row.line + 1 == first.line
        if named and near and (extra == 0 or wider):
            return best, index
    return best, None


def _is_data(row: Row, stamped: bool) -> bool:
    first = row.cells[0]
    if stamped and is_label(first) and not is_missing(first):
        return False
    if any(map(is_number, row.cells)) or all(map(is_missing, row.cells)):
        return True
    return stamped and bool(re.match(r"\d+[-/.:]\d", first))


def _without_preamble(rows: list[Row], stamped: bool, *, titled: bool) -> list[Row]:
    """`rows` without the units, or with no header the titles, above the data."""
    numeric = _numeric(rows)
    width = _usual_width(numeric)
    for index, row in enumerate(rows):
        values = [cell for cell in row.cells if is_number(cell)]
        if not titled and len(row.cells) > 1 and all(re.fullmatch("[-–—=]+", cell) for cell in row.cells):
            if len(row.cells[0]) < 3 and numeric and is_number(numeric[0].cells[0]):
                warnings.warn(
                    f"row {row.line} holds only dashes, so it is taken as units, and not as a gap.", stacklevel=2
                )
            continue
        if _is_data(row, stamped) and not (
            titled and len(row.cells) != width and is_label(row.cells[0]) and row.cells[0]
        ):
            return rows[index:]
        units = set(values) <= {"1"} or titled and len(values) < len(row.cells) - 1
        if values and not units and len(row.cells) >= width and not is_total(row.cells[0]):
            raise ValueError(f"row {row.line} begins with {row.cells[0]!r}; mend it if it is data, or remove it.")
    return []


def _without_footer(tail: list[Row], rows: list[Row], stamped: bool) -> tuple[list[Row], list[Row]]:
    """`tail` without the notes and the totals at its end, and those of its dropped rows that may yet be data."""
    width, doubtful = _usual_width(_numeric(rows)), list[Row]()
    usual = {cell for row in rows[: max(1, len(rows) // 2)] for cell in row.cells}
    while len(tail) > 1:
        row = tail[-1]
        total = any(is_total(cell) and cell not in usual for cell in row.cells[: 1 + _last_number(row)])
        unlabelled = not row.cells[0] and all(
            other.cells[0] for other in rows if other.line < row.line - 3 or other is rows[0]
        )
        if _is_data(row, stamped) and not total and not (unlabelled and not doubtful):
            break
        if not total and len(row.cells) >= width and any(map(is_number, row.cells[1:])):
            doubtful.insert(0, row)
        tail = tail[:-1]
    return tail, doubtful


def _last_number(row: Row) -> int:
    return max((index for index, cell in enumerate(row.cells) if is_number(cell)), default=0)
