"""Experiment files: their keys, their types and their defaults."""

import json
import re
import tomllib
from pathlib import Path
from typing import Annotated, Any, Literal, TypeVar

import pydantic
from pydantic import Field

from jonc import limits
from jonc.analysis.regret import Benchmark, Hindsight
from jonc.files.text_files import read_text
from jonc.naming import matched_keys

FORMAT = 1
BACKSLASHES = "In double quotes, TOML reads a backslash as an escape; write a path with / or in 'single quotes'."
BUILT_IN = Path(__file__).parent / "built_in"

Table = dict[str, Any]
Count = Annotated[int, Field(ge=1)]


class _Section(pydantic.BaseModel):
    model_config = pydantic.ConfigDict(extra="forbid", strict=True, frozen=True)

    @pydantic.model_validator(mode="before")
    @classmethod
    def _known_keys(cls, table: Any) -> Any:
        return matched_keys(table, cls.model_fields) if isinstance(table, dict) else table


S = TypeVar("S", bound=_Section)


class Region(_Section):
    """A box, or a ball."""

    low: Any = None
    high: Any = None
    radius: float | None = None


class Limits(_Section):
    """A box, or a polytope."""

    low: Any = None
    high: Any = None
    H: Any = None
    h: Any = None


class Plant(_Section):
    file: str | None = None
    A: Any = None
    B: Any = None
    C: Any = None
    E: str | bool | None = None
    time: str | None = None
    dt: float | None = None
    decimal: str | None = None
    x1: Any = None
    u0: Any = None
    linearise: Table | None = None
    limits: Region | None = None
    rate_limits: Region | None = None


class Forecast(_Section):
    steps: Annotated[int, Field(ge=0)]
    costs: bool = True
    disturbances: bool = True
    error: Table | None = None


class Bank(_Section):
    size: Annotated[Count, Field(le=limits.GAINS)] = 100
    seed: Annotated[int, Field(ge=0, lt=2**32)] = 0
    gamma: float | None = None
    kappa: float | None = None
    gains: Any = None
    cover: bool | None = None


class Experiment(_Section):
    format: Literal[1]
    trials: Count = 100
    seed: Annotated[int, Field(ge=0, lt=2**32)] = 0
    precision: Literal["float32", "float64"] = "float32"
    horizon: Annotated[Count, Field(le=limits.HORIZON)] | None = None
    benchmarks: list[Benchmark] = ["Z"]
    curves: bool = True
    hindsight: Hindsight | None = None
    time_updates: bool = False
    tuning_trials: Annotated[Count, Field(le=2**24)] = 64
    block: Count = 16_384
    scenario: str | None = None
    plant: Plant | None = None
    bank: Bank | None = None
    offsets: Region | None = None
    costs: Table | list[Table] | None = None
    disturbances: Table | None = None
    noise: Table | None = None
    true_plant: Table | None = None
    model: Table | None = None
    state_limits: Limits | None = None
    disturbance_limits: Region | None = None
    forecast: Forecast | None = None
    delay: Annotated[int, Field(ge=0)] | None = None
    metrics: list[str] | Table | None = None
    keep: list[Literal["plant", "x1"]] | None = None
    quantiles: list[Annotated[float, Field(gt=0, lt=1)]] | None = None
    controllers: Annotated[dict[str, Table], Field(min_length=1)]
    grid: Table = {}


def locate(name: str) -> Path:
    """The file that `name` stands for: itself, or else a built-in experiment."""
    built_in = {path.stem: path for path in BUILT_IN.glob("*.toml")}
    if Path(name).is_file():
        return Path(name)
    if name in built_in:
        return built_in[name]
    raise ValueError(f"{name} is neither a file nor a built-in experiment, which are {', '.join(sorted(built_in))}.")


def read_experiment(path: Path, overrides: Table) -> Experiment:
    limits.require_file(path, limits.EXPERIMENT_BYTES)
    try:
        table = matched_keys(tomllib.loads(read_text(path)), Experiment.model_fields)
        json.dumps(table, default=_refuse_date)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        escaped = re.search(r"Unescaped '.'|hex value|[Ee]scaped character", str(error))
        raise ValueError(f"{path} is not valid TOML: {error}" + (f". {BACKSLASHES}" if escaped else "")) from None
    if table.get("format", None) != FORMAT:
        mend = "upgrade jonc" if isinstance(table.get("format"), int) else f"begin it with `format = {FORMAT}`"
        raise ValueError(f"{path} has format {table.get('format')!r}, and this jonc reads format {FORMAT}; {mend}.")
    return validated(table | {key: value for key, value in overrides.items() if value is not None})


def validated(table: Table) -> Experiment:
    return section(Experiment, table)


def section(kind: type[S], table: Table) -> S:
    try:
        return kind.model_validate(table)
    except pydantic.ValidationError as error:
        first = error.errors()[0]
        where, problem = ".".join(map(str, first["loc"])), first["msg"].removeprefix("Value error, ")
        given = "" if first["type"] in ("missing", "value_error") else f", but is {first['input']!r}."
        raise ValueError(f"{where}: {problem}{given}".removeprefix(": ")) from None


def _refuse_date(value: Any) -> None:
    raise ValueError(f"No key of an experiment takes a date or a time, such as {value}; put text in quotes.")
