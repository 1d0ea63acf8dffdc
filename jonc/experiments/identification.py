"""`jonc identify`: from a table of logs to a plant file, and a figure of its fit."""

import contextlib
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from jonc.experiments.report import save
from jonc.experiments.store import write_atomically
from jonc.files.trace_files import read_trace
from jonc.identification.identified import Identified
from jonc.identification.identifying import identify
from jonc.identification.models import root
from jonc.lettering import lettered

_SOURCE = "jonc identify"


def identify_file(
    log: Path, outputs: list[str], inputs: list[str], sizes: dict[str, int | None], out: Path, reading: dict[str, Any]
) -> Iterator[str]:
    """Write the plant and the figure, and give the lines of a report."""
    picture = out.with_suffix(".png")
    _require_ours(out, picture)
    if both := set(outputs) & set(inputs):
        raise ValueError(f"The column {both.pop()!r} is given both as an output and as an input.")
    table = _read(log, [*outputs, *inputs], reading)
    found = identify(table[:, : len(outputs)], table[:, len(outputs) :], **sizes)
    matrices = {name: getattr(found.system, name) for name in "ABC"}
    matrices |= {name: getattr(found, name) for name in ("process", "noise", "input_offset", "output_offset", "fit")}
    matrices |= {"delay": found.delay, "feedthrough": found.feedthrough}
    matrices |= {"process_root": root(found.process), "noise_root": np.linalg.cholesky(found.noise)}
    with contextlib.suppress(ValueError):  # there may be no state with those outputs
        matrices |= {name: getattr(found, name) for name in ("state_offset", "disturbance_offset")}
    plant = {"source": _SOURCE, "time": "discrete", "inputs": inputs, "outputs": outputs}
    matrices["spread"] = found._spread.reshape(len(found._spread), -1)
    plant |= {name: np.asarray(value).tolist() for name, value in matrices.items()}
    out.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(out, json.dumps(plant, indent=1, ensure_ascii=False).encode())
    save(_figure(found, outputs), picture)

    radius = np.abs(np.linalg.eigvals(found.system.A)).max()
    yield f"Order {found.system.state_size}, from {len(table):,} steps. The largest pole has size {radius:.4g}."
    for name, fit, offset in zip(outputs, found.fit, found.output_offset, strict=True):
        yield f"Output {name}: fits the last quarter by {fit:.1f}%, around {offset:.6g}"
    for name, offset in zip(inputs, found.input_offset, strict=True):
        yield f"Input {name}: around {offset:.6g}"
    yield f"Wrote {out} and {picture}. The plant is in departures from those values."
    yield "Beside its format, horizon, costs and offsets, an experiment names it so:\n"
    if found.delay:
        yield f"delay = {found.delay}\n"
    yield f'[plant]\nfile = {json.dumps(out.as_posix(), ensure_ascii=False)}\nC = "C"\n'
    yield '[true_plant]\nspread = "spread"\n'
    yield '[disturbances]\nkind = "gaussian"\nmatrix = "process_root"\n'
    yield '[noise]\nkind = "gaussian"\nmatrix = "noise_root"\n'
    yield '[controllers.lqg]\nkind = "lqr"\nobserved = { process = "process", noise = "noise" }'


def _read(log: Path, columns: list[str], reading: dict[str, Any]) -> np.ndarray:
    """Digits are names where the header has them, and else positions."""
    try:
        return read_trace(log, columns=columns, **reading)
    except (ValueError, TypeError):
        if not all(name.isdecimal() for name in columns):
            raise
    return read_trace(log, columns=list(map(int, columns)), **reading)


def _require_ours(out: Path, picture: Path) -> None:
    if out.suffix.lower() != ".json":
        raise ValueError(f"The plant file is JSON, so its name must end in .json, but is {out}.")
    ours = out.is_file() and f'"source": "{_SOURCE}"'.encode() in out.read_bytes()[:100]
    if taken := [path for path in (out, picture) if path.exists() and not ours]:
        raise ValueError(f"{taken[0]} already exists, and was not written by {_SOURCE}; choose another --out.")


def _figure(found: Identified, names: list[str]) -> Figure:
    figure, (labels, family) = Figure(figsize=(9, 0.8 + 1.9 * len(names)), layout="constrained"), lettered(names, 20)
    axes = figure.subplots(len(names), sharex=True, squeeze=False)[:, 0]
    for ax, label, measured, simulated, fit in zip(
        axes, labels, found.measured.T, found.simulated.T, found.fit, strict=True
    ):
        ax.plot(measured, color="0.6", linewidth=1, label="measured")
        ax.plot(simulated, linewidth=1, label="simulated")
        ax.set_ylabel(label, fontfamily=family)
        ax.set_title(f"fit {fit:.1f}%", loc="right", fontsize="medium")
    axes[-1].set_xlabel("step of the last quarter, which was held out")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper left", ncols=2, frameon=False)
    return figure
