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
    head, *body = (" & ".join(map(_escaped, row)) + r" \\" for row in (headings, *zip(*cells, strict=True)))
    sides = "l" * summary.index.nlevels + "r" * (len(headings) - summary.index.nlevels)
    lines = [rf"\begin{{tabular}}{{{sides}}}", r"\toprule", head, r"\midrule", *body, r"\bottomrule", r"\end{tabular}"]
    return _HEADER + "\n".join(lines) + "\n"


def _statistics(summary: pd.DataFrame) -> list[tuple[str, Any]]:
    """Each heading, with its column as text."""
    columns = [(str(name), summary.index.get_level_values(name).map(str)) for name in summary.index.names]
    for name in summary:
        heading = {"excess": "above the best"}.get(name, re.sub("^regret_", "regret vs ", name))
        heading = re.sub(r"^cost_cvar(.*)", r"mean beyond \1%", re.sub(r"^cost_q(.*)", r"cost at \1%", heading))
        if f"{name}_low" in summary:
            columns.append((heading, map(_between, summary[name], summary[f"{name}_low"], summary[f"{name}_high"])))
        elif f"{name}_ci" in summary:
            columns.append((heading, map(with_interval, summary[name], summary[f"{name}_ci"])))
        elif name.endswith("_infeasible"):
            columns.append(("infeasible", summary[name].map(str)))
    columns += [(name, summary[name].map(str)) for bit in Status if summary[name := str(bit.name).lower()].any()]
    if summary["saturation"].any():
        columns.append(("saturated", summary["saturation"].map("{:.1%}".format)))
    if "worst_violation" in summary:
        columns.append(("worst violation", summary["worst_violation"].map("{:.3g}".format).replace("nan", "-")))
    return columns


def with_interval(mean: float, half_width: float) -> str:
    if not np.isfinite(mean):
        return "unbounded" if np.isinf(mean) else "-"
    if abs(mean) >= 1e9 or 0 < abs(mean) < 1e-3:
        return f"{mean:.3g} ± {half_width:.1g}".removesuffix(" ± nan")
    digits = max(0, 2 - math.floor(math.log10(abs(mean)))) if mean else 0
    return f"{mean:,.{digits}f} ± {half_width:,.{digits}f}".removesuffix(" ± nan")


def _inert(cell: Any) -> Any:
    """Text that a spreadsheet will not run as a formula."""
    return f"'{cell}" if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")) else cell


def _between(value: float, low: float, high: float) -> str:
    ends = (with_interval(end, np.nan) if np.isfinite(end) else str(end) for end in (low, high))
    return with_interval(value, np.nan) + (" ({} to {})".format(*ends) if np.isfinite(value) else "")


def _escaped(text: str) -> str:
    """Text that LaTeX prints as it is, with no ligature of dashes or quotes."""
    return re.sub(r"([-`'!?,])(?=[-`',])", r"\1{}", "".join(_ESCAPES.get(sign, sign) for sign in text))
