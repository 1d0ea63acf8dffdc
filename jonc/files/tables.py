"""A table in a text file. `finding.py` says where it is, pandas parses it, and the result is checked here."""

import contextlib
import dataclasses
import io
import re
import tempfile
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jonc.files import cells
from jonc.files.finding import DATE_AND_CLOCK, SPACES, Place, Row, find_table, line_ends, split
from jonc.naming import match, plain

Column = str | int
_LARGE = 2**23  # bytes
_ROUNDS_DIGITS = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)  # unless it is asked not to


@dataclasses.dataclass
class Table:
    """`frame` has a column for each of `names`, numbered from 0. `lines` are its rows' numbers in the file."""

    names: list[str]
    frame: pd.DataFrame
    lines: Int[np.ndarray, " rows"]
    decimal: str = "."

    def position(self, column: Column) -> int:
        if not isinstance(column, str):
            if not 0 <= column < len(self.names):
                raise ValueError(f"there is no column {column}; pick among the positions 0 to {len(self.names) - 1}.")
            return column
        if not any(self.names):
            raise ValueError(f"no header names the column {column!r}; pick the columns by position, from 0.")
        whole = any(plain(name) == plain(column) for name in self.names)
        names = self.names if whole else [cells.without_unit(name) for name in self.names]
        shortened = any(plain(name) == plain(column) for name in names)
        return names.index(match("column", column, names if shortened else self.names))

    def holds_values(self, index: int) -> bool:
        """Whether a column is of numbers or gaps, and not of time stamps or labels."""
        first = self.frame[index].head(50).dropna()
        return first.empty or any(
            not isinstance(c, str | pd.Timestamp)
            or (isinstance(c, str) and (cells.is_number(c) or cells.is_missing(c)))
            for c in first
        )

    def value_columns(self) -> list[int]:
        """Every column after the leading stamps, labels and unnamed row numbers."""
        first = int(any(self.names) and not self.names[0] and self.frame[0].notna().any())
        while first < len(self.names) - 1 and not self.holds_values(first):
            first += 1
        if empty := [self.names[index] for index in range(first, len(self.names)) if self.frame[index].isna().all()]:
            raise ValueError(f"the column {empty[0]!r} has no values; pick the columns by name.")
        return list(range(first, len(self.names)))

    def numbers(self, index: int) -> Float[np.ndarray, " rows"]:
        """A column, with NaN at its gaps."""
        column = self.frame[index]
        if column.dtype.kind in "iuf":
            values = column.to_numpy(float, na_value=np.nan)
        else:
            codes, distinct = pd.factorize(column)
            known = [self._number(cell, index, codes, code) for code, cell in enumerate(distinct)]
            values = np.array([*known, np.nan])[codes]
        return np.where(np.isinf(values), np.nan, values) if np.isinf(values).any() else values

    def where(self, row: int, index: int) -> str:
        return f"row {self.lines[row]}, column {self.names[index] or index!r}"

    def text(self, row: int, index: int) -> str:
        return "" if pd.isna(cell := self.frame[index].iloc[row]) else str(cell).strip()

    def _number(self, cell: object, index: int, codes: np.ndarray, code: int) -> float:
        if isinstance(cell, int | float) and not isinstance(cell, bool):
            return float(cell)
        if (value := cells.to_number(str(cell), self.decimal)) is not None:
            return value
        if cells.is_missing(str(cell)):
            return np.nan
        where = self.where(int(np.argmax(codes == code)), index)
        raise ValueError(f"{where}: {cell!r} is not a number with the decimal mark {self.decimal!r}. Mend the row.")


def parse_table(
    data: bytes, wanted: Sequence[Column], decimal: str | None, check_size: Callable[[int], None] | None = None
) -> Table:
    """The table in UTF-8 `data`. `check_size` is given the number of its rows before they are parsed."""
    place = find_table(data, [name for name in wanted if isinstance(name, str)], decimal)
    if place.header is None and len(place.rows) > 1:
        _drop_numbered_header(place)
    first, last = place.rows[0], place.last[-1]
    if check_size is not None:
        blank = sum(after.line - row.line - 1 for row, after in zip(place.rows, place.rows[1:], strict=False))
        check_size((last.line - first.line + 1) // (1 + round(blank / len(place.rows))))
    _check_end(place, complete=data[: last.end].endswith(b"\n") if last.end == len(data) else True)
    body, lines = _without_asides(data[first.start : last.end], place)
    del data
    mark = decimal or cells.decimal_mark(_marked_cells(body, place.delimiter), place.delimiter)
    table = _parsed(body, lines, place, mark)
    _check_labels(table)
    return _with_rows_below(table, place, [table.position(column) for column in wanted])


def _drop_numbered_header(place: Place) -> None:
    """pandas names the columns of a bare array 0, 1, 2 and so on."""
    first, width = place.rows[0], len(place.names)
    if width < 2 or first.cells != [str(index) for index in range(width)]:
        return
    if all(re.search(r"[.,eE]", cell) for row in place.rows[1:] for cell in row.cells):
        warnings.warn(f"row {first.line} numbers the columns, so it is taken as a header.", stacklevel=2)
        place.rows = place.rows[1:]
    elif width > 2:
        warnings.warn(f"row {first.line} is taken as data, but looks like a header; if so, remove it.", stacklevel=2)


def _check_end(place: Place, *, complete: bool) -> None:
    """A file that does not end with a line break may have been cut off."""
    *before, last = place.last
    if complete or not before:
        return
    if len(split(last.text, place.delimiter)) < min(len(row.cells) for row in before):
        raise ValueError(f"row {last.line}, the last, is cut short; complete it or remove it.")
    digits = [len(re.split(r"[.,]", row.cells[-1] + ".")[1]) for row in place.last]
    if len(before) > 2 and len(set(digits[:-1])) == 1 and digits[-1] < digits[0] and cells.is_number(last.cells[-1]):
        warnings.warn(f"row {last.line}, the last, may be cut short: it ends in {last.cells[-1]!r}.", stacklevel=2)


def _without_asides(body: bytes, place: Place) -> tuple[bytes, np.ndarray]:
    """The rows without the comments and the repeated headers among them, and each one's line."""
    lines = place.rows[0].line + np.arange(line_ends(body) + (not body.endswith(b"\n")), dtype=np.int32)
    header = place.header.text.encode() if place.header else b"\0"
    # One byte is found many times as fast as several.
    if not (b"#" in body or b"%" in body or (all(byte in body for byte in set(header)) and header in body)):
        return body, lines
    rows = body.splitlines(keepends=True)
    kept = [row.rstrip(b"\n") != header and not cells.is_comment(row[:40].decode(errors="ignore")) for row in rows]
    return b"".join(row for row, keep in zip(rows, kept, strict=True) if keep), lines[kept]


def _marked_cells(body: bytes, delimiter: str) -> Iterator[str]:
    """The cells that could show a decimal mark other than the point."""
    needs = {",": b'"', ";": b"." if b"." in body else b","}.get(delimiter, b",")
    if needs in body and (delimiter != "," or re.search(rb'\d,\d[\d.,]*"', body)):
        for line in io.BytesIO(body):
            yield from split(line.decode().rstrip("\n"), delimiter)


def _parsed(body: bytes, lines: np.ndarray, place: Place, decimal: str) -> Table:
    width, delimiter = len(place.names), place.delimiter
    if delimiter == SPACES and _usual(place.rows) == width + 1:
        body = re.sub(DATE_AND_CLOCK.encode(), rb"\1T\2", body)
    room = max(width, *(len(split(row.text, delimiter)) for row in (*place.rows, *place.last))) + 1
    frame = _frame(body, lines, delimiter, room, decimal)
    if len(frame) < len(lines):
        lines = _without_continuations(body, lines, delimiter, width)[: len(frame)]
    filled = frame.notna().to_numpy()
    blank = ~filled.any(axis=1)
    if delimiter == SPACES and (short := ~filled[:, width - 1] & ~blank).any():
        absent = range(int(filled[short].sum(axis=1).min()), width)
        if any(Table(place.names, frame, lines).holds_values(index) for index in absent):
            frame = _frame(_by_position(body, width, lines[np.argmax(short)]), lines, "\t", room, decimal)
    for row in np.flatnonzero(filled[:, width:].any(axis=1)):
        extra = [index for index in range(width, room) if filled[row, index] and str(frame[index].iloc[row]).strip()]
        if extra:
            raise ValueError(f"row {lines[row]} has {extra[-1] + 1} cells, but the header has {width}.")
    if width == 1 and blank.any():
        raise ValueError(
            f"row {lines[np.argmax(blank)]} is blank, which in a file of one column may be a gap; remove it."
        )
    frame = frame.iloc[:, :width]
    return Table(place.names, frame[~blank] if blank.any() else frame, lines[~blank], decimal)


def _usual(rows: list[Row]) -> int:
    return len(rows[len(rows) // 2].cells)


def _frame(body: bytes, lines: np.ndarray, delimiter: str, room: int, decimal: str) -> pd.DataFrame:
    options: dict[str, Any] = {"header": None, "names": range(room), "index_col": False, "skip_blank_lines": False}
    options |= {"keep_default_na": False, "na_values": [""], "skipinitialspace": True}
    if _ROUNDS_DIGITS:
        options["float_precision"] = "round_trip"
    try:
        with warnings.catch_warnings(), _source(body) as source:
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)
            sep = r"\s+" if delimiter == SPACES else delimiter
            return pd.read_csv(source, sep=sep, decimal="." if decimal == delimiter else decimal, **options)
    except pd.errors.ParserError as error:
        if found := re.search(r"EOF inside string starting at row (\d+)", str(error)):
            raise ValueError(f"row {lines[int(found[1])]} opens a quote that is never closed.") from None
        if found := re.search(r"in line (\d+), saw (\d+)", str(error)):
            raise ValueError(f"row {lines[int(found[1]) - 1]} has {found[2]} cells, more than the others.") from None
        raise


@contextlib.contextmanager
def _source(body: bytes) -> Iterator[Path | io.BytesIO]:
    """pandas reads a large file on every core, and a buffer on one."""
    with contextlib.ExitStack() as stack:
        source: Path | io.BytesIO = io.BytesIO(body)
        if len(body) > _LARGE:
            with contextlib.suppress(OSError):
                path = Path(stack.enter_context(tempfile.TemporaryDirectory()), "rows.csv")
                path.write_bytes(body)
                source = path
        yield source


def _without_continuations(body: bytes, lines: np.ndarray, delimiter: str, width: int) -> np.ndarray:
    """The line on which each row starts, where quoted text runs over several. It must not swallow a row."""
    starts, opened = [], None
    for line, text in zip(lines, body.decode().split("\n"), strict=False):
        if opened is None:
            starts.append(line)
        elif len(inside := split(text.replace('"', ""), delimiter)) >= width and cells.is_number(inside[0]) | (
            not cells.is_label(inside[0])
        ):
            raise ValueError(f"row {opened} opens a quote that swallows row {line}; close it or remove it.")
        if text.count('"') % 2:
            opened = line if opened is None else None
    return np.array(starts + [lines[-1]] * len(lines))


def _by_position(body: bytes, width: int, short_line: int) -> bytes:
    """Rows of fixed width with tabs between their cells, so that a blank cell keeps its place."""
    rows = body.decode().expandtabs().splitlines()
    used = np.zeros(max(map(len, rows)) + 2, bool)
    for row in rows:
        used[1 : len(row) + 1] |= np.frombuffer(row.encode("utf-32-le"), np.uint32) != ord(" ")
    spans = np.flatnonzero(used[1:] != used[:-1]).reshape(-1, 2)
    if len(spans) != width or not any(re.search(r"^ |  | $", row) for row in rows):
        raise ValueError(f"row {short_line} has fewer than {width} cells, and nothing shows which is missing.")
    return "\n".join("\t".join(row[start:end].strip() for start, end in spans) for row in rows).encode()


def _check_labels(table: Table) -> None:
    """A row whose label is unlike the others' is a subtotal or a note, which must not pass as a step."""
    labels = table.frame[0]
    if labels.dtype.kind in "iufM" or len(table.names) == 1:
        return
    texts = labels.astype(str)
    if ((texts >= "0") & (texts < ":")).all():  # each begins with a digit
        return
    stamped = 2 * sum(not cells.is_label(str(label)) for label in labels.head(50)) > len(labels.head(50))
    for label in labels[texts.str.contains(r"^\W*[^\W\d]{2}") & labels.notna()].unique():
        odd = cells.is_label(label) if stamped else cells.is_total(label)
        if odd and not cells.is_missing(label) and label != labels.iloc[0]:
            line = table.lines[np.argmax((labels == label).to_numpy())]
            raise ValueError(f"row {line} begins with {label!r} amid the data; mend it or remove it.")


def _with_rows_below(table: Table, place: Place, picked: list[int]) -> Table:
    """Settle the rows at the end that have no label, or an unknown one: totals are dropped."""
    for row in place.doubtful:
        columns = picked or [index for index in range(1, len(table.names)) if cells.is_number(row.cell(index))]
        valued = [index for index in columns if cells.is_number(row.cell(index))]
        if all(cells.sums_up(row.cell(index), table.numbers(index), table.decimal) for index in valued):
            continue
        if row.cells[0]:
            raise ValueError(f"row {row.line} begins with {row.cells[0]!r}; mend it if it is data, or remove it.")
        last = pd.DataFrame([[row.cell(index) or None for index in range(len(table.names))]])
        frame = pd.concat([table.frame.astype(object), last], ignore_index=True)
        table = Table(table.names, frame, np.append(table.lines, row.line), table.decimal)
    return table
