"""The tables of a result folder: for a spreadsheet, a terminal and LaTeX."""

import io
import json
import math
import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from rich import box
from rich.table import Table
from rich.text import Text

from jonc import plots
from jonc.experiments import figures
from jonc.experiments.store import FIGURE, LATEX, SUMMARY, TRIALS, load_results, write_atomically
from jonc.status import Status
from jonc.sweeps.summary import summarise

_HEADER = "% Written by jonc report. It needs \\usepackage{booktabs} and \\usepackage[T1]{fontenc}.\n"
_WORDS = {"\\": "backslash", "^": "asciicircum", "~": "asciitilde", "<": "less", ">": "greater", "|": "bar"}
_ESCAPES = {sign: f"\\text{word}{{}}" for sign, word in _WORDS.items()} | {sign: f"\\{sign}" for sign in "&%$#_{}"}
_ESCAPES |= {"±": r"$\pm$", "[": "{[}", "*": "{*}", "\n": " ", "\r": " "}  # after a row, [ and * would be its options


def write_report(folder: Path, quantiles: Sequence[float] | None = None) -> pd.DataFrame:
    """Write the tables and the figures from the stored results, and return the summary."""
    results = load_results(folder, timing=True)
    summary = summarise(results, quantiles=quantiles or json.loads(results.attrs["experiment"]).get("quantiles", ()))
    for benchmark in results["benchmark"].values if "regret_so_far" in results else ():
        curves = results["regret_so_far"].sel(benchmark=benchmark, regret_statistic="mean"), results["regret_steps"]
        means, steps = (each.values.reshape(len(summary), -1) for each in curves)
        summary[f"regret_{benchmark}_exponent"] = list(map(plots.exponent, steps, means))
    cells = summary.reset_index().map(_inert).rename(columns=_inert)
    write_atomically(folder / SUMMARY, cells.to_csv(index=False).encode())
    if (folder / LATEX).exists() and not (folder / LATEX).read_bytes().startswith(_HEADER[:24].encode()):
        warnings.warn(f"{folder / LATEX} was not written by jonc, so it is left as it is.", stacklevel=2)
    else:
        write_atomically(folder / LATEX, as_latex(summary).encode())
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"In \d+ of \d+ rows")  # the summary has said so
        save(figures.of_means(results, summary), folder / FIGURE)
        save(figures.of_trials(results), folder / TRIALS)
    return summary


def save(figure: Figure, path: Path) -> None:
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=130)
    write_atomically(path, image.getvalue())


def as_table(summary: pd.DataFrame) -> Table:
    """The summary, for a terminal."""
    columns, trials = _statistics(summary), summary["trials"].max()
    columns += [("worst trial", summary["worst_trial"].map(str))] * bool(trials > 1)
    if "seconds_per_trial" in summary:
        columns.append(("ms/trial", (1e3 * summary["seconds_per_trial"]).map("{:.3g}".format)))
        columns.append(("compile s", summary["compile_seconds"].map("{:.1f}".format)))
    columns += [("tuned", summary["settings"])] * bool(summary["settings"].any())
    caption = f"Means of {trials:,} trials, with 95% intervals." if trials > 1 else "One trial."
    table = Table(box=box.SIMPLE_HEAD, caption=caption)
    for heading, _ in columns:
        table.add_column(
            Text(heading), justify="left" if heading in (*summary.index.names, "tuned") else "right", no_wrap=True
        )
    for row in zip(*(cells for _, cells in columns), strict=True):
        table.add_row(*map(Text, row))
    return table


def as_latex(summary: pd.DataFrame) -> str:
    headings, cells = zip(*_statistics(summary), strict=True)
    texts = summary.index.nlevels  # the first columns are the user's own words
    rows = ([*map(_escaped, row[:texts]), *map(_typeset, row[texts:])] for row in zip(*cells, strict=True))
    head, *body = (" & ".join(row) + r" \\" for row in (map(_escaped, headings), *rows))
    sides = "l" * summary.index.nlevels + "r" * (len(headings) - summary.index.nlevels)
    lines = [rf"\begin{{tabular}}{{{sides}}}", r"\toprule", head, r"\midrule", *body, r"\bottomrule", r"\end{tabular}"]
    return _HEADER + "\n".join(lines) + "\n"


def _statistics(summary: pd.DataFrame) -> list[tuple[str, Any]]:
    """Each heading, with its column as text."""
    columns = [(str(name), summary.index.get_level_values(name).map(str)) for name in summary.index.names]
    for name, has_ends in summary.attrs["has_ends"].items():
        heading = name if name in summary.attrs["metrics"] else _heading(name)
        if has_ends:
            columns.append((heading, map(_between, summary[name], summary[f"{name}_low"], summary[f"{name}_high"])))
        else:
            columns.append((heading, map(with_interval, summary[name], summary[f"{name}_ci"])))
        if (count := f"{name}_infeasible") in summary and count not in summary.attrs["metrics"]:
            columns.append(("infeasible", summary[count].map(str)))
    columns += [(name, summary[name].map(str)) for bit in Status if summary[name := str(bit.name).lower()].any()]
    if summary["saturation"].any():
        columns.append(("saturated", summary["saturation"].map("{:.1%}".format)))
    if "worst_violation" in summary:
        columns.append(("worst violation", summary["worst_violation"].map("{:.3g}".format).replace("nan", "-")))
    return columns


def _heading(name: str) -> str:
    heading = {"excess": "above the best"}.get(name, re.sub("^regret_", "regret vs ", name))
    return re.sub(r"^cost_cvar(.*)", r"mean beyond \1%", re.sub(r"^cost_q(.*)", r"cost at \1%", heading))


def with_interval(mean: float, half_width: float) -> str:
    if not np.isfinite(mean):
        return "unbounded" if np.isinf(mean) else "-"
    decimals, power = _places(mean or half_width, half_width)
    value, width = mean / 10.0**power, half_width / 10.0**power
    if np.isnan(width):
        return _number(mean, half_width)
    if width and not 0.5 * 10**-decimals < width < 1e9:
        return f"{_number(mean, half_width)} ± {half_width:.1e}"
    text = f"{value:,.{decimals}f} ± {width:,.{decimals}f}"
    return f"({text})e{power}" if power else text


def _number(value: float, error: float) -> str:
    decimals, power = _places(value, error)
    return f"{value / 10.0**power:,.{decimals}f}{f'e{power}' if power else ''}"


def _places(size: float, error: float) -> tuple[int, int]:
    """The decimals and the power of ten that show three digits, and more, up to ten, to reach the first in `error`."""
    if not (np.isfinite(size) and size):
        return 0, 0
    first = math.floor(math.log10(abs(size)))
    digits = int(np.clip(first - math.floor(math.log10(error)) + 1, 3, 10)) if 0 < error < np.inf else 3
    power = 0 if -3 <= first < 9 else first
    return max(0, digits - 1 - first + power), power


def _inert(cell: Any) -> Any:
    """Text that a spreadsheet will not run as a formula."""
    return f"'{cell}" if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")) else cell


def _between(value: float, low: float, high: float) -> str:
    if not np.isfinite(value):
        return with_interval(value, np.nan)
    return "{} ({} to {})".format(*(_number(x, (high - low) / 2) for x in (value, low, high)))


def _escaped(text: str) -> str:
    """Text that LaTeX prints as it is, with no ligature of dashes or quotes."""
    return re.sub(r"([-`'!?,])(?=[-`',])", r"\1{}", "".join(_ESCAPES.get(sign, sign) for sign in text))


def _typeset(numbers: str) -> str:
    """With true minus signs and powers of ten."""
    powers = re.sub(r"(?<=[\d)])e\+?(-?)0*(\d+)", r"$\\times 10^{\1\2}$", _escaped(numbers))
    return re.sub(r"(?<!\{)-(?=\d|inf)", "$-$", powers)
