import ast
import importlib
import re
import subprocess
import sys

import pytest

import jonc
from tests.support import ROOT

ORDER = """_xla _kernels numerics runtime checks status limits naming problem signals gains oracles planning controllers
simulation exporting analysis training identification theorem scenarios testing files sweeps lettering plots
experiments cli""".split()  # noqa: SIM905


def test_importing_loads_only_the_core_and_touches_nothing():
    program = """
import sys, jax
before = dict(jax.config.values)
import jonc
jonc.BatchFTPL, jonc.monte_carlo, jonc.scenarios, jonc.tune
from jax._src import xla_bridge
assert not xla_bridge.backends_are_initialized()
assert all(jax.config.values[name] == value for name, value in before.items())
print([name for name in ("matplotlib", "xarray", "pandas", "typer", "pydantic", "h5py") if name in sys.modules])
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.stdout.strip() == "[]", done.stderr


def imported_rooms(source):
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), "imports are absolute"
            for name in (f"{getattr(node, 'module', '')}.{alias.name}".lstrip(".") for alias in node.names):
                yield from name.split(".")[1:2] if name.startswith("jonc.") else ()


def test_no_import_points_upward():
    assert set(imported_rooms("from jonc import cli\ndef f():\n  import jonc.files.tables")) == {"cli", "files"}
    for path in set((ROOT / "jonc").rglob("*.py")) - {ROOT / "jonc" / "__init__.py"}:
        room = path.relative_to(ROOT / "jonc").parts[0].removesuffix(".py")
        allowed = set(ORDER[: ORDER.index(room) + 1]) - ({"files"} if room == "sweeps" else set())
        assert set(imported_rooms(path.read_text(encoding="utf-8"))) <= allowed, path


def test_no_pin_stands_among_the_maths_and_no_private_name_of_jax_anywhere():
    for path in (ROOT / "jonc").rglob("*.py"):
        source = path.read_text(encoding="utf-8")
        assert not re.search(r"\bjax(lib)?(\.\w+)*\._(?!_)|from jax[\w.]* import _|DO_NOT_USE", source), path
        assert path.parent.name in ("_xla", "numerics") or not re.search(r"\b(once|pinned)\(", source), path


@pytest.mark.parametrize("name", ["signals", "scenarios", "theorem", "plots", "testing"])
def test_each_public_module_imports_in_the_usual_ways(name):
    module, names = importlib.import_module(f"jonc.{name}"), {}
    exec(f"from jonc.{name} import *\nfrom jonc import {name} as itself", names)
    assert names["itself"] is module is getattr(jonc, name) and set(module.__all__) <= set(names)


@pytest.mark.slow
def test_mypy_sees_every_public_name(tmp_path):
    (tmp_path / "user.py").write_text(
        "import jonc\n" + "".join(f"jonc.{name}\n" for name in [*jonc.__all__, "nothing"])
    )
    command = [sys.executable, "-m", "mypy", "--no-site-packages", f"--cache-dir={tmp_path}", tmp_path / "user.py"]
    errors = [
        line
        for line in subprocess.run(command, cwd=ROOT, capture_output=True, text=True).stdout.splitlines()
        if "user.py" in line and ": error" in line
    ]
    assert len(errors) == 1 and '"nothing"' in errors[0]


@pytest.mark.parametrize(("flag", "text"), [("--help", "inspect"), ("--version", jonc.__version__)])
def test_help_and_version_do_not_import_jax(flag, text):
    program = "import atexit, sys, jonc.cli; atexit.register(lambda: print('jax' in sys.modules)); jonc.cli.main()"
    done = subprocess.run([sys.executable, "-c", program, flag], capture_output=True, text=True)
    assert done.returncode == 0 and text in done.stdout and done.stdout.split()[-1] == "False"
