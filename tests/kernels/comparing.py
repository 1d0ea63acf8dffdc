"""Running a function as a kernel, beside JAX's own `vmap` of it."""

import contextlib
import logging
import re
import shutil
import sys
from unittest import mock

import jax
import numpy as np
import pytest

from benchmarks.gpu.stand_in import standing_in
from jonc._kernels import building
from jonc._kernels.cpu import source
from jonc.runtime.engines import over_trials
from jonc.runtime.packing import without_keys

_CHECKS = """
static i32 within(i32 at, i32 size) { if (at < 0 || at >= size) __builtin_trap(); return at; }
static vi32 all_within(vi32 at, i32 size) { EACH_LANE within(at[lane], size); return at; }
"""


@contextlib.contextmanager
def logged():
    """Yields a list that gains what jonc's logger says."""
    said, logger, handler = [], logging.getLogger("jonc"), logging.Handler()
    handler.emit, level = lambda record: said.append(record.getMessage()), logger.level
    logger.addHandler(handler), logger.setLevel(logging.INFO)
    try:
        yield said
    finally:
        logger.removeHandler(handler), logger.setLevel(level)


@contextlib.contextmanager
def only_kernels():
    with logged() as said:
        yield said
    assert said and not [line for line in said if not line.startswith("The kernel")], sorted(said)[-1:]


@contextlib.contextmanager
def sanitised():
    """Kernels trap at undefined behaviour, and at an index outside its own array, although that is still in scratch."""
    printed = source._text

    def with_checks(written, *rest):
        def checked(name):
            return lambda found: f"{found[1]}{name}({found[3]}, {written.unit.arrays[found[2]].size})"

        text = re.sub(r"\b((a\d+)\[)(\w+(?:\[lane\])?)(?=\])", checked("within"), printed(written, *rest))
        text = re.sub(r"(pick_\w+\((a\d+), )(\w+)", checked("all_within"), text)
        return text.replace("\nstatic ", f"{_CHECKS}static ", 1)

    flags = [*building.FLAGS, "-fsanitize=undefined", "-fsanitize-trap=undefined"]
    with mock.patch.object(source, "_text", with_checks), mock.patch.object(building, "FLAGS", flags):
        yield


def in_threads(**options):
    """Kernels are a GPU's, and run under a stand-in for its driver. That is always sanitised."""
    if sys.platform != "linux" or not shutil.which("cc"):
        pytest.skip("the stand-in for NVIDIA's driver needs Linux and cc")
    return standing_in(**options)


each_target = pytest.mark.parametrize("target", [sanitised, in_threads], ids=["lanes", "threads"])


def by_both(function, *rows, shared=()):
    """`function(*shared, *row)` for each row: by a kernel, and by XLA."""

    def by(mapping):
        return jax.jit(lambda shared, rows: mapping(lambda *row: function(*shared, *row))(*rows))(shared, rows)

    with only_kernels():
        found = by(over_trials)
    return found, by(jax.vmap)


def require_close(found, expected, ulps=8, *, of_largest=False):
    """Floats agree to so many units in the last place, of each entry or else of the largest, and the rest exactly."""

    def check(path, a, b):
        a, b, name = np.asarray(a), np.asarray(b), jax.tree_util.keystr(path)
        if b.dtype.kind != "f":
            return np.testing.assert_array_equal(a, b, name, strict=True)
        share, size = ulps * np.finfo(b.dtype).eps, np.abs(b[np.isfinite(b)]).max(initial=1) * of_largest
        np.testing.assert_allclose(a, b, share, share * size + 4 * np.finfo(b.dtype).tiny, err_msg=name, strict=True)

    jax.tree.map_with_path(check, without_keys(found), without_keys(expected))
