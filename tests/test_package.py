import subprocess
import sys

import jonc


def test_importing_loads_only_the_core_and_touches_nothing():
    program = """
import sys, jax
before = dict(jax.config.values)
import jonc
from jax._src import xla_bridge
assert not xla_bridge.backends_are_initialized()
assert all(jax.config.values[name] == value for name, value in before.items())
print([name for name in ("matplotlib", "xarray", "pandas", "typer", "pydantic", "h5py") if name in sys.modules])
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.stdout.strip() == "[]", done.stderr


def test_every_public_name_resolves_and_is_documented():
    assert [name for name in jonc.__all__ if not getattr(jonc, name).__doc__] == []
