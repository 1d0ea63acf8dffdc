"""`export_c`: a controller as a header, a C file and a test program."""

import os
import re
import string
import tempfile
import zlib
from pathlib import Path

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jonc import checks
from jonc._kernels.code import Unsupported
from jonc._kernels.plain.source import File, declaration, initialiser
from jonc._kernels.terms import c_type
from jonc._xla.switch import turned_off
from jonc.checks import Numbers
from jonc.controllers.controller import Controller, Setup, period_of
from jonc.controllers.suitability import require_suited
from jonc.exporting import stages
from jonc.exporting.record import Record, recorded
from jonc.exporting.stages import Given, TracedStep, traced_step
from jonc.problem.costs import Costs, Quadratic
from jonc.problem.drawn import signals_in
from jonc.problem.forecast import Outlook
from jonc.problem.system import LinearSystem
from jonc.runtime.packing import packed
from jonc.runtime.traces import edition_of, tracing_anew
from jonc.simulation.driver import WRAPS_AT, checked_setup, wrap_length
from jonc.status import Status

_TEMPLATES = "NAME.h", "NAME.c", "NAME_test.c"
_MARK = b"/* Written by jonc.export_c."
_KEYWORDS = """auto break case char const continue default do double else enum extern float for goto if inline int long
register restrict return short signed sizeof static struct switch typedef union unsigned void volatile while"""
_HEADERS = """assert complex ctype errno features fenv inttypes iso646 limits locale math setjmp signal stdarg stdbool
stddef stdint stdio stdlib string tgmath time wchar wctype"""
_GIVEN = {
    "x": "the readings now. One that is NaN or infinite is lost, and the last one stands in for it.",
    "applied": "the input that the plant got in the step that has just ended. Where it is NaN, that is the last u.",
    "outlook_disturbances": "the forecast disturbances, from now on. Under Centred, 0 is the operating point's.",
}
_PARTS = {
    "Q": "the weight on the state's error",
    "target": "the set point",
    "R": "the weight on the input",
    "linear": "the slope in the state",
    "input_linear": "the price of the input",
    "constant": "the number that is added",
    "cross": "the weight on the state's error times the input",
    "weight": "the weight on each state's loss",
    "input_weight": "the weight on each input's square",
    "width": "the loss's delta, smoothing or softness",
    "low": "the lower end of the band",
    "high": "the upper end of the band",
}
_STATE = {"t": "the step's number, from 0", "x": "the last readings", "u": "the last input"}


def export_c(
    system: LinearSystem,
    controller: Controller,
    cost: Costs,
    folder: str | os.PathLike[str],
    *,
    name: str = "controller",
    horizon: int,
    key: PRNGKeyArray | None = None,
    outlook: Outlook | None = None,
    delay: int = 0,
    u0: Numbers | None = None,
) -> list[Path]:
    """Write `Driver.start` and `Driver.advance` for this controller as C99, in the working precision.

    `NAME.h` explains how to call `NAME.c`, which needs only `math.h`. `NAME_test.c` replays a recorded run, to check a
    build on its target. They replace an earlier export of that name, and no other file.

    Args:
        system: The model of the plant.
        controller: The controller, which may be your own.
        cost: One step's cost. Each of its arrays becomes a field that the caller can change, with this as its default.
        folder: Where to write. It is made if it is absent.
        name: A C identifier, with which each file and each symbol begins. The default is "controller".
        horizon: The number of steps that the controller is told of. It runs on past them for ever, unless its state
            grows with them.
        key: The controller's random key. The default, None, is `jax.random.key(0)`.
        outlook: One step's forecast, whose arrays become fields too. The default, None, exports no forecast.
        delay: The steps by which the plant's inputs arrive late. The default is 0.
        u0: The input that the plant has been holding, a number or [M]. The default, None, is 0.

    Returns:
        The paths of the three files.

    Raises:
        ValueError: If `name` is no C identifier, a file of yours is in the way, or the controller does not suit the
            plant, or uses an operation that cannot be written as C. Nothing is then written.

    Examples:
        >>> import tempfile
        >>> room, cost = jonc.LinearSystem([[0.9]], [[0.5]]), jonc.Quadratic([[1]], 21)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     paths = jonc.export_c(room, jonc.PID(0.8, 0.1), cost, folder, name="heating", horizon=100)
        >>> [path.name for path in paths]
        ['heating.h', 'heating.c', 'heating_test.c']
    """
    checks.require_concrete("export_c", system, controller, cost, outlook, key, u0)
    paths = _free_paths(Path(folder), name)
    if signals_in(cost) or (isinstance(cost, Quadratic) and cost.horizon is not None):
        raise ValueError("export_c takes one step's cost, in numbers, such as costs.at(0).")
    setup = checks.in_working_precision(checked_setup(system, cost, horizon, outlook, delay, u0))
    require_suited(controller, setup)
    key = checks.random_key(jax.random.key(0) if key is None else key)
    defaults = checks.in_working_precision(Given(setup.x1, setup.u0 * np.nan, cost, outlook))
    static, file = packed((controller, defaults))[1], File("state->work_")
    try:
        with turned_off(frozenset()), tracing_anew(static, edition_of(static)):
            step = traced_step(controller, setup, key, defaults)
            for stage, (program, reads, writes) in step.stages.items():
                file.add(f"static void {stage}({name}_state* state, const {name}_given* given)", program, reads, writes)
            words = _words(name, controller, setup, step, file)
    except Unsupported as error:
        raise ValueError(f"{type(controller).__name__} cannot be written as C, since {error}.") from None
    words |= _test_words(recorded(controller, setup, key, defaults, step.endless))

    paths[0].parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=paths[0].parent) as work:  # so that a full disk leaves the last export whole
        for template in _TEMPLATES:
            text = string.Template(Path(__file__).with_name(template).read_text("ascii")).substitute(words)
            Path(work, template).write_text(text, "ascii")
        return [Path(work, template).replace(path) for template, path in zip(_TEMPLATES, paths, strict=True)]


def _free_paths(folder: Path, name: str) -> list[Path]:
    if not isinstance(name, str) or not re.fullmatch("[A-Za-z][A-Za-z0-9_]*", name) or name in _KEYWORDS.split():
        raise ValueError(f"name must be a C identifier, such as heater_2, and no keyword, but is {name!r}.")
    if name.lower() in _HEADERS.split():
        raise ValueError(f"The name {name!r} would hide C's own {name}.h; choose another.")
    paths = [folder / template.replace("NAME", name) for template in _TEMPLATES]
    for path in paths:
        if path.exists() and not (path.is_file() and path.read_bytes().startswith(_MARK)):
            raise ValueError(f"{path} exists, and export_c did not write it; choose another folder or name.")
    if name.endswith("_test"):
        raise ValueError(f"The name {name!r} is that of the test program of {name[:-5]!r}; choose another.")
    return paths


def _words(name: str, controller: Controller, setup: Setup, step: TracedStep, file: File) -> dict[str, object]:
    """What the templates of the header and the source leave open."""
    state = [
        _field(field, x.shape, x.dtype, _STATE.get(field, "the controller's own")) for field, x in step.state.items()
    ]
    room = "room to work in, which need not be saved"
    state += [_field(f"work_{c_type(dtype)}", (size,), dtype, room) for dtype, size in file.work_sizes.items()]
    lifetime = f"Its state grows with the horizon, so it takes {setup.horizon} steps after a start, and then refuses."
    if step.endless:
        lifetime = (
            f"It runs for ever. At {WRAPS_AT} the step's number goes back by {wrap_length(controller)}, and counts on."
        )
    given = zip(step.given.items(), step.paths, strict=True)
    period, functions = period_of(controller), file.text
    return {
        **{flag.name or "": flag.value for flag in Status},
        **{flag: getattr(stages, flag) for flag in ("NOT_FINITE", "PAST_HORIZON", "NOT_STARTED")},
        "name": name,
        "NAME": name.upper(),
        "kind": re.sub("[^A-Za-z0-9_]", "_", type(controller).__name__),
        "real": declaration("", (), checks.precision()).strip(),
        "readings": setup.system.output_size,
        "inputs": setup.system.input_size,
        "lifetime": lifetime,
        "given": "\n".join(_field(field, x.shape, x.dtype, _meaning(field, path)) for (field, x), path in given),
        "state": "\n".join(state),
        "functions": functions,
        "defaults": "\n".join(f"  .{field} = {initialiser(x)}," for field, x in step.given.items()),
        "held": initialiser(np.asarray(setup.u0)),
        "stamp": zlib.crc32(f"{state}{functions}".encode()) | 1,  # which a state of zeros does not have
        "due": f"state->t % {period} == 0" if period else 0,
    }


def _field(name: str, shape: tuple[int, ...], dtype: object, meaning: str) -> str:
    line = f"  {declaration(name, shape, dtype)};"
    return f"{line} /* {meaning} */" if len(line + meaning) <= 114 else f"  /* {meaning} */\n{line}"


def _meaning(field: str, path: tuple) -> str:
    if field in _GIVEN:
        return _GIVEN[field]
    text, names = jax.tree_util.keystr(path), [getattr(each, "name", None) for each in path]
    last = names[-1] or (getattr(path[-1], "key", None) if "references" in names else None)
    own = re.sub(r"[^ -~]|[*?\\]", lambda found: f"<{ord(found[0]):x}>", text.partition(".params")[2])  # not C's
    part = (
        f"the function's params{own}"
        if "params" in names
        else _PARTS.get(last or "", "a factor or an array in the function")
    )
    if names[0] == "cost":
        return f"{part}, in the cost of the step that has just ended."
    return f"{part}, in the costs that are forecast. If it varies, its first axis is the steps from now on."


def _test_words(record: Record) -> dict[str, object]:
    names = "recorded_readings", "recorded_inputs", "statuses", "tolerance"
    return {"steps": len(record.inputs), **dict(zip(names, map(initialiser, record), strict=True))}
