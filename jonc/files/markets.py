"""Times as power markets write them: intervals, or a date and an hour's number, on a local clock that changes."""

import contextlib
import re
import zoneinfo
from collections.abc import Iterator

import numpy as np
import pandas as pd

# The end of an interval, and any name of a zone after either time.
_END = re.compile(
    r"(?<=:\d\d)\s*([ap]m\s*)?(\(?[A-Z]{3,4}\)?\s*)?(\s[-–—]\s|[–—]|/(?=\d{4})|\sto\s|-(?=\d\d[./]))", re.I
)
# One for each rule by which clocks change.
_ZONES = "Europe/Berlin Europe/London Europe/Helsinki America/New_York Australia/Sydney Pacific/Auckland".split()  # noqa: SIM905


def interval_starts(column: pd.Series) -> pd.Series | None:
    """The first stamp of each cell, if the cells are like `28.03.2021 01:00 - 28.03.2021 02:00`."""

    def start(cell: object) -> object:
        found = _END.search(cell) if isinstance(cell, str) else None
        return f"{str(cell)[: found.start()]} {found[1] or ''}".strip() if found else cell

    return column.map(start) if start(column.iloc[0]) != column.iloc[0] else None


def period_offsets(days: np.ndarray, numbers: np.ndarray) -> np.ndarray | None:
    """The time from midnight to each row's start, if `numbers` count the hours, halves or quarters of each day."""
    within = np.diff(numbers)[days[1:] == days[:-1]]
    if 2 * len(within) < len(days) - 1 or not len(within) or np.mean(np.abs(within) == 1) < 0.8 or (numbers % 1).any():
        return None
    if numbers.min() < 0 or numbers.max() > 100 or (len(within) < len(days) - 1 and np.ptp(numbers) < 22):
        return None
    minutes = 60 if numbers.max() <= 25 else 30 if numbers.max() <= 50 else 15
    return ((numbers - (numbers.min() > 0)) * minutes).astype("timedelta64[m]")


def on_changing_clocks(stamps: np.ndarray, offsets: np.ndarray | None = None) -> Iterator[np.ndarray]:
    """The times in UTC that local `stamps` may stand for, with NaT at an hour that the clock skipped.

    `offsets` from those stamps may be read on the clock, or count the time that has passed.
    """
    for zone in _ZONES:
        yield from _in_utc(stamps if offsets is None else stamps + offsets, zone)
        if offsets is not None:
            yield from (midnights + offsets for midnights in _in_utc(stamps, zone))


def _in_utc(stamps: np.ndarray, zone: str) -> Iterator[np.ndarray]:
    local = pd.DatetimeIndex(stamps)
    summer = ~local.duplicated() if local[0] <= local[-1] else ~local.duplicated("last")  # an hour that comes twice
    with contextlib.suppress(zoneinfo.ZoneInfoNotFoundError):
        yield local.tz_localize(zoneinfo.ZoneInfo(zone), summer, "NaT").tz_convert(None).to_numpy()
