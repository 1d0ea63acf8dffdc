import gc
import importlib.metadata
import itertools
import os

# Nearly all of the suite's time is compilation, so the compiler is told to hurry. Subprocesses inherit this.
_flags = "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
if importlib.metadata.version("jaxlib").startswith("0.10."):
    _flags += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", _flags)
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ["MPLBACKEND"] = "agg"
gc.set_threshold(200_000)  # tracing makes many objects, and little garbage

import hypothesis  # noqa: E402
import jax  # noqa: E402
import pytest  # noqa: E402

from jonc.runtime import traces  # noqa: E402

jax.config.update("jax_enable_x64", True)
hypothesis.settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
hypothesis.settings.load_profile("quick")


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    os.environ["JAX_COMPILATION_CACHE_DIR"] = str(tmp_path_factory.mktemp("compiled"))
    own = tmp_path_factory.getbasetemp()
    os.environ["XDG_CACHE_HOME"] = str(own.parent if "PYTEST_XDIST_WORKER" in os.environ else own)  # one for the run


@pytest.fixture(scope="module", autouse=True)
def shared_programs(request):
    """Modules share their compiled programs, but for those that count them."""
    if hasattr(request.module, "compilations"):
        jax.clear_caches()
        traces._programs = itertools.count(1)  # so that none is dropped while they count


@pytest.fixture
def float32():
    with jax.enable_x64(False):
        yield
