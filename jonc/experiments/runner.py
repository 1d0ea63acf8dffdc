"""Run an experiment file into a result folder."""

import contextlib
import dataclasses
import datetime
import importlib.metadata
import os
import platform
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import pandas as pd

from jonc.experiments.metric_tables import metrics_of
from jonc.experiments.planning import digest, plan
from jonc.experiments.report import write_report
from jonc.experiments.schema import Experiment
from jonc.experiments.sources import Sources
from jonc.experiments.store import ResultFolder
from jonc.sweeps.advice import advise
from jonc.sweeps.datasets import to_dataset
from jonc.sweeps.running import run_study
from jonc.sweeps.study import check_study


def run_experiment(
    experiment: Experiment, file: Path, out: Path | None, say: Callable[[str], None]
) -> tuple[Path, pd.DataFrame | None]:
    """Compute what `out` lacks. Process 0 also writes the results, and returns their summary."""
    process, processes = jax.process_index(), jax.process_count()
    with numbers_of(experiment):
        sources = Sources(file.parent)
        say("Building the scenarios and their banks")
        study = plan(experiment, sources)
        check_study(study)
        study = dataclasses.replace(study, metrics=metrics_of(experiment, sources, study))
        resolved = experiment.model_dump(exclude_none=True)
        computed = {key: value for key, value in resolved.items() if key != "quantiles"} | {"trials": 0}
        out = out or Path("results") / f"{file.stem}-{digest([computed, sources.hashes])[:8]}"
        folder = ResultFolder(out, resolved, sources.hashes)
        if process:
            study = dataclasses.replace(study, trials=folder.join())
            run_study(study, folder, process=process, processes=processes)
            jax.distributed.shutdown()
            return out, None
        with folder.claimed(_this_run() | ({"sources": _way(out, file.parent)} if sources.hashes else {})) as trials:
            study = dataclasses.replace(study, trials=trials)
            say("Compiling and running")
            run_study(study, folder, processes=processes, progress=True)
            jax.distributed.shutdown()  # lets the other processes go, if there are any
            say("Writing the results")
            folder.finish(results := to_dataset(study, folder))
            advise(study, folder, results)
            return out, write_report(out)


@contextlib.contextmanager
def numbers_of(experiment: Experiment) -> Iterator[None]:
    """A seed must mean the same trials in every run, whatever JAX's settings are."""
    generator = jax.default_prng_impl("threefry2x32"), jax.threefry_partitionable(True)
    with jax.enable_x64(experiment.precision == "float64"), generator[0], generator[1]:
        yield


def _way(start: Path, end: Path) -> str:
    """From the results to the experiment's files, so that the two can be moved together."""
    start, end = start.resolve(), end.resolve()
    return Path(os.path.relpath(end, start) if start.drive == end.drive else end).as_posix()


def _this_run() -> dict[str, Any]:
    versions = {name: importlib.metadata.version(name) for name in ("jonc", "jax", "jaxlib", "numpy", "scipy")}
    return {
        "started": datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds"),
        "versions": versions | {"python": platform.python_version()},
        "processes": jax.process_count(),
        "devices": [device.device_kind for device in jax.devices()],
    }
