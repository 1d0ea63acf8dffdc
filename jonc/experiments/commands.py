"""The commands of `jonc`. Each imports what it needs, so that `--help` does not wait for JAX."""

import csv
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

import jonc

_COLUMNS = "names, or positions from 0, with commas between. Put a name that holds a comma in double quotes."

app = typer.Typer(
    help="Simulate online non-stochastic control.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"jonc {jonc.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[bool, Option("--version", callback=_print_version, help="Print the version.")] = False,
) -> None:
    """Options that stand before any command."""


@app.command()
def run(
    experiment: Annotated[str, Argument(help="A TOML file, or a built-in one, such as paper or scoreboard.")],
    out: Annotated[Path | None, Option(help="The result folder. By default, one under results/.")] = None,
    trials: Annotated[int | None, Option(help="The number of trials, in place of the file's.")] = None,
    horizon: Annotated[int | None, Option(help="The number of steps, in place of the file's.")] = None,
    seed: Annotated[int | None, Option(help="The seed, in place of the file's.")] = None,
    distributed: Annotated[bool, Option("--distributed", help="Join the Slurm, MPI or TPU job around this.")] = False,
    coordinator: Annotated[str | None, Option(help="HOST:PORT of process 0, to join a cluster by hand.")] = None,
    processes: Annotated[int | None, Option(help="The number of processes, with --coordinator.")] = None,
    process_id: Annotated[int | None, Option(help="This one's number, from 0, with --coordinator.")] = None,
) -> None:
    """Run an experiment. The same command resumes it, and more trials extend it."""
    if not process_id:
        _say(f"Loading JAX, and reading {experiment}")
    from jonc.experiments import caches, cluster, runner, schema

    file = schema.locate(experiment)
    resolved = schema.read_experiment(file, {"trials": trials, "horizon": horizon, "seed": seed})
    caches.keep_programs()
    cluster.join_cluster(distributed, coordinator, processes, process_id)
    folder, summary = runner.run_experiment(resolved, file, out, _say)
    if summary is not None:
        _show(folder, summary)


@app.command()
def report(
    folder: Annotated[Path, Argument(help="A result folder.")],
    quantile: Annotated[list[float] | None, Option(help="A level, such as 0.99, in place of the file's.")] = None,
) -> None:
    """Print a finished run's table, and write its tables and figures again."""
    from jonc.experiments.report import write_report

    _show(folder, write_report(folder, quantile))


@app.command()
def replay(
    folder: Annotated[Path, Argument(help="A result folder.")],
    trial: Annotated[int | None, Option(min=0, help="The trial's number. By default, the costliest.")] = None,
    controller: Annotated[str | None, Option(help="The controller's name. By default, the costliest.")] = None,
    at: Annotated[list[str] | None, Option(help="KEY=VALUE, for a key of the grid. By default, the costliest.")] = None,
    sources: Annotated[Path | None, Option(help="The folder of the experiment's files, if they have moved.")] = None,
    out: Annotated[Path | None, Option(help="The figure's file. By default, one in the result folder.")] = None,
) -> None:
    """Run one trial of a finished run again, print the start and the plant that it drew, and draw it."""
    from jonc.experiments.replay import replay

    named = [f"{key}={value}" for key, value in (("trial", trial), ("controller", controller)) if value is not None]
    for line in replay(folder, [*(at or ()), *named], sources, out):
        print(line, flush=True)


@app.command()
def export(
    folder: Annotated[Path, Argument(help="A result folder.")],
    controller: Annotated[str | None, Option(help="The controller's name, where there are several.")] = None,
    at: Annotated[list[str] | None, Option(help="KEY=VALUE, for each key of the grid.")] = None,
    sources: Annotated[Path | None, Option(help="The folder of the experiment's files, if they have moved.")] = None,
    out: Annotated[Path | None, Option(help="The folder to write to. By default, export/ in the results.")] = None,
    name: Annotated[str, Option(help="The C identifier with which the files and symbols begin.")] = "controller",
) -> None:
    """Write a finished run's controller, as it was tuned, as a C header, a C file and a test program."""
    from jonc.experiments.replay import export

    named = [] if controller is None else [f"controller={controller}"]
    for line in export(folder, [*(at or ()), *named], sources, out, name):
        print(line, flush=True)


@app.command()
def init(file: Annotated[Path, Argument(help="The file to write.")] = Path("experiment.toml")) -> None:
    """Write a commented experiment file that runs."""
    from jonc.experiments.schema import BUILT_IN

    if file.exists():
        raise ValueError(f"{file} already exists; choose another name.")
    file.parent.mkdir(parents=True, exist_ok=True)
    file.write_bytes((BUILT_IN / "starter.toml").read_bytes())
    print(f"Wrote {file}. Run it with: jonc run {file}")


@app.command()
def inspect(
    plant: Annotated[Path, Argument(help="A file that holds a plant, such as .mat, .npz, JSON or CSV.")],
    time: Annotated[str | None, Option(help="discrete or continuous, where the file does not say.")] = None,
    dt: Annotated[float | None, Option(help="The sampling period of a continuous plant.")] = None,
    a: Annotated[str | None, Option("--A", help="The name of A in the file.")] = None,
    b: Annotated[str | None, Option("--B", help="The name of B in the file.")] = None,
    decimal: Annotated[str | None, Option(help="The decimal mark of a CSV file, where it is unclear.")] = None,
    e: Annotated[str | None, Option("--E", help="The name of the descriptor matrix, or none.")] = None,
    size: Annotated[int, Option(min=1, max=100_000, help="The number of gains in the bank.")] = 100,
    gamma: Annotated[float | None, Option(help="The least rate of decay of the bank's gains.")] = None,
    kappa: Annotated[float | None, Option(help="The largest condition number of their certificates.")] = None,
) -> None:
    """Say whether a plant can be stabilised, and what bank and batch length it gets."""
    import jax

    from jonc.experiments.inspection import describe
    from jonc.experiments.schema import Bank
    from jonc.files.plant_files import read_plant

    with jax.enable_x64(True):
        system = read_plant(plant, time=time, dt=dt, A=a, B=b, decimal=decimal, E=False if e == "none" else e)
        for line in describe(system, Bank(size=size, gamma=gamma, kappa=kappa)):
            print(line, flush=True)


@app.command()
def identify(
    log: Annotated[Path, Argument(help="A table, or an array, with a row for each step.")],
    outputs: Annotated[list[str], Option("--outputs", "--output", "-y", help="Their columns: " + _COLUMNS)],
    inputs: Annotated[list[str], Option("--inputs", "--input", "-u", help="Their columns: " + _COLUMNS)],
    order: Annotated[int | None, Option(min=1, max=200, help="The number of states. By default it is chosen.")] = None,
    delay: Annotated[int | None, Option(min=0, help="The inputs' dead time, in steps. By default it is found.")] = None,
    out: Annotated[Path | None, Option(help="The plant file. By default, the log's name with -plant.json.")] = None,
    variable: Annotated[str | None, Option(help="The variable or the sheet, in a file that holds several.")] = None,
    decimal: Annotated[str | None, Option(help="The decimal mark of a CSV file, where it is unclear.")] = None,
    dt: Annotated[str | None, Option(help="Resample to this step, such as 15min, which also fills gaps.")] = None,
    missing: Annotated[list[float] | None, Option(help="A code that stands for a gap.")] = None,
) -> None:
    """Identify a plant from a log of its inputs and sensors. Write a plant file, and a figure of the fit."""
    import jax

    from jonc.experiments.identification import identify_file

    step = float(dt) if dt and dt.replace(".", "", 1).isdecimal() else dt
    reading = {"variable": variable, "decimal": decimal, "dt": step, "missing": missing or None}
    columns = [[name.strip() for row in csv.reader(given) for name in row] for given in (outputs, inputs)]
    sizes = {"order": order, "delay": delay}
    with jax.enable_x64(True):
        for line in identify_file(log, columns[0], columns[1], sizes, out or Path(f"{log.stem}-plant.json"), reading):
            print(line, flush=True)


@app.command()
def doctor() -> None:
    """Check each controller on the default device against the CPU, measure its speed, and print a report."""
    from jonc.experiments.doctor import examine

    if not examine(lambda line: print(line, flush=True)):
        raise typer.Exit(1)


def _say(stage: str) -> None:
    print(f"{stage} ...", flush=True)


def _show(folder: Path, summary: Any) -> None:
    from rich.console import Console

    from jonc.experiments.report import as_table

    Console(width=1000).print(as_table(summary))  # a narrow terminal should wrap the lines, not cut the numbers
    print(f"The results, summary.csv, summary.tex, figure.png and trials.png are in {folder}")
