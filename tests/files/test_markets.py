"""Exports of power markets, over the days on which the clocks change. Each row's value is its true hour's number."""

import warnings

import numpy as np
import pandas as pd
import pytest

import jonc

DAYS = [("Europe/Berlin", "2021-03-27"), ("Europe/Berlin", "2021-10-30"), ("America/New_York", "2021-11-06")]
DAYS += [("Europe/London", "2021-03-27"), ("Europe/Berlin", "2021-06-01")]


def hours(zone, day, step="h"):
    return pd.date_range(day, pd.Timestamp(day) + pd.Timedelta(days=3), freq=step, tz=zone, inclusive="left")


def read(tmp_path, header, rows, **options):
    (tmp_path / "prices.csv").write_text("\n".join([header, *rows]) + "\n", encoding="utf-8")
    with warnings.catch_warnings(action="error"):
        return jonc.read_trace(tmp_path / "prices.csv", columns=["Price"], **options)[:, 0]


@pytest.mark.parametrize(("zone", "day"), DAYS)
@pytest.mark.parametrize("step", ["1h", "15min"])
@pytest.mark.parametrize("form", ["%d.%m.%Y %H:%M", "%d/%m/%Y %H:%M:%S (%Z)", "%Y-%m-%d %H:%M"])
def test_intervals_in_local_time(zone, day, step, form, tmp_path):
    starts = hours(zone, day, step)
    rows = [f'"{t:{form}} - {t + pd.Timedelta(step):{form}}","{i}"' for i, t in enumerate(starts)]
    for dt, stride in ((None, 1), (step, 1), (pd.Timedelta(step) / 2, 0.5)):
        np.testing.assert_allclose(read(tmp_path, "MTU,Price", rows, dt=dt), np.arange(0, len(rows) - 0.9, stride))


def test_the_blank_row_of_a_skipped_hour_is_no_gap(tmp_path):
    rows = [f"{t:%d.%m.%Y %H:%M} - {t:%d.%m.%Y} {t.hour + 1:02}:00,{i},EUR" for i, t in enumerate(hours(*DAYS[0]))]
    rows.insert(26, "28.03.2021 02:00 - 28.03.2021 03:00,,")
    for dt in (None, "1h"):
        np.testing.assert_array_equal(read(tmp_path, "MTU (CET/CEST),Price,Currency", rows, dt=dt), np.arange(71))
    with pytest.raises(ValueError, match="is a gap"):
        read(tmp_path, "MTU (UTC),Price,Currency", rows)


def test_a_missing_interval_is_still_warned_of(tmp_path):
    rows = [f"{t:%d.%m.%Y %H:%M} - {t:%d.%m.%Y %H}:59,{i}" for i, t in enumerate(hours(*DAYS[0])) if i != 40]
    with pytest.raises(UserWarning, match="time jumps at row 42"):
        read(tmp_path, "MTU,Price", rows)


@pytest.mark.parametrize(("zone", "day"), DAYS)
@pytest.mark.parametrize("numbering", ["counted", "by the clock", "from 0"])
def test_a_date_and_the_number_of_an_hour(zone, day, numbering, tmp_path):
    starts = hours(zone, day)
    counted = (starts - starts.normalize()) // pd.Timedelta("1h") + 1
    numbers = {"counted": counted, "by the clock": starts.hour + 1, "from 0": starts.hour}[numbering]
    rows = [f"{t:%d.%m.%Y};{number};{i},0" for i, (t, number) in enumerate(zip(starts, numbers, strict=True))]
    for dt in (None, "1h"):
        np.testing.assert_allclose(read(tmp_path, "Date;Hour;Price", rows, dt=dt), np.arange(len(rows)))
