"""Building an export as users do, and stepping it beside a `Driver`."""

import ctypes
import re
import shutil
import subprocess
import sys

import jax
import numpy as np
import pytest

import jonc
from jonc.exporting.stages import Given, _given_name, _named_arrays

STRICT = ["-std=c99", "-pedantic", "-Wall", "-Werror"]
COMPILERS = {"gcc": ["gcc"], "clang": [sys.executable, "-m", "ziglang", "cc", "-fno-sanitize=undefined"]}
TYPES = {"float": "f4", "double": "f8", "int": "i4", "long long": "i8", "signed char": "i1", "short": "i2"}
TYPES |= {"unsigned int": "u4", "unsigned long long": "u8", "unsigned char": "u1", "unsigned short": "u2"}


def build(compiler, *arguments):
    if not shutil.which(COMPILERS[compiler][0]):
        pytest.skip(f"{compiler} is not installed")
    done = subprocess.run([*COMPILERS[compiler], *STRICT, *map(str, arguments), "-lm"], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[:3000]


def replay(paths, compiler="gcc", *flags):
    """Build and run the export's own test program."""
    build(compiler, *flags, *paths[1:], "-o", program := paths[0].with_suffix(".out"))
    return subprocess.run([program], capture_output=True, text=True)


def struct(header, name):
    """A struct of the header as a NumPy type, read as a user would read it."""
    body = re.search(rf"typedef struct {{([^{{]*)}} {name};", re.sub(r"(?s)/\*.*?\*/", "", header))[1]
    fields = re.findall(r"\s*([a-z ]+) (\w+)((?:\[\d+\])*);", body)
    return np.dtype([(x, TYPES[kind], tuple(map(int, re.findall(r"\d+", shape)))) for kind, x, shape in fields], True)


class Export:
    def __init__(self, paths, compiler="gcc", *flags):
        self.name, header = paths[0].stem, paths[0].read_text()
        library = paths[0].with_name(f"{len(list(paths[0].parent.iterdir()))}.so")  # a name is loaded only once
        build(compiler, *flags, "-shared", "-fPIC", paths[1], "-o", library)
        self.library, kind = ctypes.CDLL(str(library)), struct(header, f"{self.name}_given")
        defaults = (ctypes.c_char * kind.itemsize).in_dll(self.library, f"{self.name}_defaults")
        self.given = np.frombuffer(bytes(defaults), kind).reshape(()).copy()
        self.state, self.u = np.zeros((), struct(header, f"{self.name}_state")), np.zeros_like(self.given["applied"])

    def call(self, function, **fields):
        for name, value in fields.items():
            self.given[name] = value
        arrays = (ctypes.c_void_p(each.ctypes.data) for each in (self.state, self.given, self.u))
        return getattr(self.library, f"{self.name}_{function}")(*arrays)

    def move(self):
        """Save the state, and restore it elsewhere, with rubbish in its room to work."""
        saved = np.frombuffer(self.state.tobytes(), self.state.dtype).reshape(()).copy()
        self.state.reshape(1).view("u1")[:] = 255
        for name in (name for name in saved.dtype.names if name.startswith("work_")):
            saved[name] = self.state[name]
        self.state = saved


def beside_driver(folder, system, controller, costs, w, *, outlooks=None, flags=("gcc",), tolerance=None, **options):
    """Run both in closed loop, with lost readings, a changed input and a restore, and require that they agree."""
    outlooks, rng, T = outlooks or (lambda t: None), np.random.default_rng(0), len(w)
    x, options = np.asarray(options.pop("x1", np.zeros(len(w[0]))), float), {"horizon": T} | options
    paths = jonc.export_c(system, controller, costs.at(0), folder, outlook=outlooks(0), **options)
    export, A, B = Export(paths, *flags), np.asarray(system.A), np.asarray(system.B)
    C = np.eye(len(A)) if system.C is None else np.asarray(system.C)

    def fields(y, applied, t):
        return _named_arrays(Given(y, applied, costs.at(max(t - 1, 0)), outlooks(t)), _given_name)

    driver = jonc.Driver.start(system, controller, costs.at(0), x1=C @ x, outlook=outlooks(0), **options)
    status, rows = export.call("start", **fields(C @ x, np.float64("nan"), 0)), []
    for t in range(T):
        rows.append((export.u.copy(), np.asarray(driver.u), status, int(driver.status)))
        applied = np.asarray(driver.u) * (0.9 if t % 5 == 2 else 1)
        x = A @ x + B @ applied + w[t]
        y = np.where(lost := rng.random(len(C)) < 0.1, np.nan, C @ x)
        driver = driver.advance(costs.at(t), y, applied=applied, outlook=outlooks(t + 1), lost=lost)
        status = export.call("advance", **fields(y, applied, t + 1))
        if t == T // 2:
            export.move()
    found, expected, statuses, expected_statuses = map(np.array, zip(*rows, strict=True))
    sizes = np.abs(expected).max(axis=0)
    assert sizes.all() and export.u.dtype == expected.dtype
    tolerance = tolerance or (1e-7 if jax.enable_x64.value else 1e-3)
    np.testing.assert_allclose(found / sizes, expected / sizes, rtol=0, atol=tolerance)
    np.testing.assert_array_equal(statuses, expected_statuses)
    return paths, export
