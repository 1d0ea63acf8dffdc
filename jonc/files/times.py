"""The time of each row of a table: reading it, checking that it ticks evenly, and resampling."""

import contextlib
import datetime
import functools
import re
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float
from pandas.tseries.api import guess_datetime_format

from jonc import limits
from jonc.files import markets
from jonc.files.cells import is_number, without_unit
from jonc.files.tables import Table
from jonc.naming import plain
from jonc.runtime.threads import side_by_side

_DAY = 86_400.0
_NAMES = {"time", "t", "timestamp", "time_s", "seconds", "elapsed", "epoch", "x_value", "zeit", "temps", "tiempo"}
_CLOCK = re.compile(r"\s*(\d\d?):(\d\d)(?::(\d\d(?:[.,]\d+)?))?\s*([ap]m)?\s*", re.IGNORECASE)
Times = Float[np.ndarray, " rows"]


class Clock(NamedTuple):
    times: Times  # in seconds if `stamped`, and else in the column's own unit
    columns: list[int]
    stamped: bool
    certain: bool = True  # whether day and month can be told apart
    skipped: Any = ()  # the blank rows of an hour that the clock skipped


def find_clock(table: Table) -> Clock | None:
    names = [plain(without_unit(name)) for name in table.names]
    if {"year", "month", "day"} <= set(names):
        fields = {
            name: names.index(name) for name in ("year", "month", "day", "hour", "minute", "second") if name in names
        }
        with contextlib.suppress(ValueError):
            stamps = pd.to_datetime(pd.DataFrame({name: table.numbers(index) for name, index in fields.items()}))
            return Clock(_seconds(stamps.to_numpy()), list(fields.values()), True)
    for index in range(min(len(names), 4)):
        if readings := list(_market_readings(table, index) or _readings(table, index)):
            if len(readings) == 1:
                return readings[0]
            faults = [len(_uneven(clock.times)) + _spread(clock.times) for clock in readings]
            best = readings[int(np.argmin(faults))]
            rivals = [clock for clock, fault in zip(readings, faults, strict=True) if fault == min(faults)]
            return best._replace(certain=all(np.array_equal(np.diff(c.times), np.diff(best.times)) for c in rivals))
    for index, name in enumerate(names):
        if name in _NAMES and table.frame[index].notna().any():
            with contextlib.suppress(ValueError):
                return Clock(table.numbers(index), [index], False)
    return None


def in_order(table: Table, clock: Clock, values: np.ndarray, *, resampled: bool) -> tuple[Times, np.ndarray]:
    """The times and the values, oldest first. The first row at which time does not tick evenly is warned of."""
    times, rows = clock.times, np.arange(len(values))
    if 2 * np.count_nonzero(np.diff(times) < 0) > len(times) - 1:
        warnings.warn("its rows run from newest to oldest, so their order is reversed.", stacklevel=2)
        times, rows, values = times[::-1], rows[::-1], values[::-1]
    if len(faults := _uneven(times)):
        step, row = np.diff(times)[faults[0]], rows[faults[0] + 1]
        kind = "is missing" if np.isnan(step) else "repeats" if step == 0 else "goes back" if step < 0 else "jumps"
        stamp = " ".join(table.text(row, index) for index in clock.columns)
        mend = "Gaps are bridged by straight lines." if resampled else "Each row is still one step; dt= resamples them."
        where = f"time {kind} at row {table.lines[row]}, {stamp!r}, and is uneven at {len(faults):,} rows in all"
        warnings.warn(f"{where}. {mend}", stacklevel=2)
    return times, values


def resample(clock: Clock, times: Times, values: np.ndarray, dt: Any) -> np.ndarray:
    """The values every `dt` from the first time, on straight lines between the rows. Repeated times are averaged."""
    if isinstance(dt, str | datetime.timedelta | np.timedelta64):
        if not clock.stamped:
            raise ValueError(f"its time column holds plain numbers, so dt must be a number in their unit, not {dt!r}.")
        dt = pd.Timedelta(dt).total_seconds()
    if not 0 < dt < np.inf:
        raise ValueError(f"dt must be above 0, but is {dt}.")
    if np.isnan(times).any() or not clock.certain:
        raise ValueError("some of its times are missing, or day and month cannot be told apart, so dt= cannot be used.")
    steps = int((times.max() - times.min()) / dt + 1e-6) + 1
    limits.require_at_most("the resampled size in bytes", 8 * steps * values.shape[1], limits.FILE_BYTES, "Raise dt.")
    means, grid = pd.DataFrame(values).groupby(times - times.min()).mean(), dt * np.arange(steps)
    if means.iloc[[0, -1]].isna().any(axis=None):
        raise ValueError("its first or last row has a gap, which no straight line bridges. Remove that row.")
    return np.column_stack([np.interp(grid, known.index, known) for known in (means[name].dropna() for name in means)])


def _uneven(times: Times) -> np.ndarray:
    """The steps that are a quarter or more off the usual one. That lets jitter and calendar months pass."""
    steps = np.diff(times)
    if len(steps) and 0 < steps.min() == steps.max():
        return np.empty(0, int)
    forward = steps[steps > 0]
    usual = np.quantile(forward, 0.5, method="lower") if len(forward) else np.nan
    return np.flatnonzero(~(np.abs(steps - usual) < usual / 4))


def _spread(times: Times) -> float:
    return 0.5 * float(len(times) > 1 and np.ptp(np.diff(times)) > 0)


def _market_readings(table: Table, index: int) -> list[Clock]:
    """The same for a column of intervals, or of dates with the number of an hour beside them."""
    column, clocks = table.frame[index], []
    starts = markets.interval_starts(column) if column.dtype.kind == "O" else None
    first = str((column if starts is None else starts).iloc[0]).strip()
    if column.dtype.kind not in "OM" or (starts is None and (len(column) < 2 or column.head(3).is_unique)):
        return []
    for form in [None] if column.dtype.kind == "M" else _forms(first):
        stamps = _stamps(column if starts is None else starts, form)
        if np.isnat(stamps).any():
            continue
        if starts is not None:
            clocks.append(_evenest(table, [index], stamps, None))
        for beside in {index + 1, index - 1, index + 2} & set(range(len(table.names))) if starts is None else ():
            midnights = (stamps == stamps.astype("datetime64[D]")).all() and table.frame[beside].dtype.kind in "iu"
            if midnights and (offsets := markets.period_offsets(stamps, table.numbers(beside))) is not None:
                clocks.append(_evenest(table, [index, beside], stamps, offsets))
                break
    return clocks


def _evenest(table: Table, columns: list[int], stamps: np.ndarray, offsets: np.ndarray | None) -> Clock:
    """The times as they are written, unless some zone's changes of clock explain more of them."""
    others = table.frame.drop(columns=columns)
    clocks = [Clock(_seconds(stamps if offsets is None else stamps + offsets), columns, True)]
    for utc in () if "utc" in plain(table.names[columns[0]]) else markets.on_changing_clocks(stamps, offsets):
        skipped = np.isnat(utc)
        if not any(is_number(str(cell)) for cell in others[skipped].to_numpy().ravel()):
            clocks.append(Clock(_seconds(utc[~skipped]), columns, True, skipped=np.flatnonzero(skipped)))
    return min(clocks, key=lambda clock: len(_uneven(clock.times)) - len(clock.skipped))


def _readings(table: Table, index: int) -> Iterator[Clock]:
    """The times that a column of stamps may stand for, with the clock in the next column, if that holds one."""
    column = table.frame[index]
    if column.dtype.kind == "M":
        yield Clock(_seconds(_stamps(column, None)), [index], True)
    if column.dtype.kind != "O" or not isinstance(first := column.iloc[0], str):
        return
    if _CLOCK.fullmatch(first):
        codes, distinct = _coded(column)
        steps = np.diff(_times_of_day(distinct)[codes])
        steps = np.where(np.abs(steps) > _DAY / 2, steps - np.sign(steps) * _DAY, steps)  # past midnight
        yield Clock(np.concatenate([[0], np.cumsum(steps)]), [index], True)
        return
    dates: tuple[Any, Any] = slice(None), column
    clocks, columns = None, [index]
    # Few dates and few times of day are distinct, and only stamps in ISO's form parse quickly.
    if index + 1 < len(table.names) and ":" not in first and _CLOCK.fullmatch(table.text(0, index + 1)):
        dates, clocks, columns = _coded(column), _coded(table.frame[index + 1]), [index, index + 1]
    elif _CLOCK.fullmatch(first[10:]) and _forms(first) != ["ISO8601"] and (column.str.len() == len(first)).all():
        halves = slice(0, 10), slice(10, len(first))
        dates, clocks = side_by_side([functools.partial(_coded, column, half) for half in halves])
    for form in _forms(next(iter(dates[1])).strip()):
        stamps = _stamps(dates[1], form)[dates[0]]
        if 10 * np.isnat(stamps).sum() <= len(stamps):
            if clocks is not None:
                stamps = stamps.astype("datetime64[us]", copy=False)
                stamps += np.rint(1e6 * _times_of_day(clocks[1])).astype("timedelta64[us]")[clocks[0]]
            yield Clock(_seconds(stamps), columns, True)


def _in_arrow(texts: pd.Series | pd.Index) -> bool:
    return getattr(texts.dtype, "storage", None) == "pyarrow"


def _coded(texts: pd.Series, part: slice | None = None) -> tuple[np.ndarray, pd.Index]:
    """The place of each text, or of that `part` of it, among the distinct ones, and those."""
    if part and _in_arrow(texts):  # which cuts bytes five times as fast as pandas cuts letters
        import pyarrow.compute

        held = pyarrow.chunked_array(pyarrow.array(texts))
        with contextlib.suppress(ValueError):  # unless each letter is a byte
            cut = pyarrow.compute.binary_slice(held.cast(pyarrow.binary(len(texts.iloc[0]))), part.start, part.stop)
            found = cut.dictionary_encode().combine_chunks()
            return found.indices.to_numpy(), pd.Index([text.decode() for text in found.dictionary.to_pylist()])
    return pd.factorize(texts.str[part] if part else texts, use_na_sentinel=False)


def _stamps(texts: pd.Series | pd.Index, form: str | None) -> np.ndarray:
    """In UTC, with NaT for what cannot be read."""
    if form == "ISO8601" and _in_arrow(texts):
        with contextlib.suppress(ValueError):  # Arrow is ten times as fast, but takes no zone and no fault
            return np.asarray(texts.astype("timestamp[us][pyarrow]").astype("datetime64[us]"))
    stamps = pd.to_datetime(texts, format=form, errors="coerce", utc=True, cache=False)
    return pd.DatetimeIndex(stamps).tz_convert(None).to_numpy()


def _forms(stamp: str) -> list[str]:
    if re.fullmatch(r"\d{8}:\d{4}", stamp):
        return ["%Y%m%d:%H%M"]
    if re.match(r"\d{4}-\d\d", stamp):
        return ["ISO8601"]
    if not re.search(r"\d+[-/. ]\w+[-/., ]+\d\d", stamp):
        return []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        orders = [False] if re.match(r"\d{4}", stamp) else [True] if re.match(r"\d+\.", stamp) else [False, True]
        forms = [guess_datetime_format(stamp, dayfirst=order) for order in orders]
    return list(dict.fromkeys(filter(None, forms))) or ["mixed"]


def _times_of_day(texts: pd.Index) -> Times:
    def seconds(text: str) -> float:
        if not (found := _CLOCK.fullmatch(str(text))):
            return np.nan
        hours = int(found[1]) % 12 + 12 * (found[4].lower() == "pm") if found[4] else int(found[1])
        return 3600 * hours + 60 * int(found[2]) + float((found[3] or "0").replace(",", "."))

    return np.array([*map(seconds, texts.tolist())])


def _seconds(stamps: np.ndarray) -> Times:
    """From the first stamp. A typical year takes each month from another year, and those jumps are closed up."""
    times = (stamps - stamps[np.argmin(np.isnat(stamps))]) / np.timedelta64(1, "s")
    steps = np.diff(times)
    jumps = np.flatnonzero(np.abs(steps, out=steps) > 330 * _DAY)
    for row in jumps if len(jumps) <= 12 and 2 * len(jumps) < len(times) else ():
        before, after = pd.Timestamp(stamps[row]), pd.Timestamp(stamps[row + 1])
        step = (_in_common_year(after) - _in_common_year(before)) % (365 * _DAY)
        if after.day == 1 and 0 < step <= _DAY:
            times[row + 1 :] += step - (times[row + 1] - times[row])
    return times


def _in_common_year(stamp: pd.Timestamp) -> float:
    days = stamp.day_of_year - (stamp.is_leap_year and stamp.month > 2)
    return days * _DAY + (stamp - stamp.normalize()).total_seconds()
