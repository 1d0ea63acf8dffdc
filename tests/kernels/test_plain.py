"""Generated programs as C99, updated in place, give JAX's answers under the strictest flags."""

import ctypes

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jonc._kernels.jaxprs import program_of
from jonc._kernels.plain.source import File, declaration
from jonc._kernels.terms import c_type
from jonc._xla.programs import pruned
from tests.exporting.builds import build, struct
from tests.kernels.comparing import require_close
from tests.kernels.programs import PLAIN, generated
from tests.kernels.test_programs import ROUNDING, SEEDS


def in_c(function, arguments, folder, compiler):
    """Each result goes to the field of an argument that is like it, while there is one."""
    jaxpr, file, writes = jax.make_jaxpr(function)(*arguments), File("s->work_"), []
    fields = {f"in{number}": (x.shape, x.dtype) for number, x in enumerate(jaxpr.in_avals)}
    reads = list(fields)
    for number, x in enumerate(jaxpr.out_avals):
        free = [name for name in reads if fields[name] == (x.shape, x.dtype) and name not in writes]
        writes.append(free[-1] if free else f"out{number}")
        fields[writes[-1]] = x.shape, x.dtype
    file.add("void run(all* s)", program_of(pruned(jaxpr)), *([f"s->{x}" for x in names] for names in (reads, writes)))
    fields |= {f"work_{c_type(dtype)}": ((size,), dtype) for dtype, size in file.work_sizes.items()}
    header = f"typedef struct {{{''.join(declaration(name, *form) + ';' for name, form in fields.items())}}} all;"
    (folder / "plain.c").write_text(f"{header}\n{file.text}\n")
    build(compiler, "-O1", "-shared", "-fPIC", folder / "plain.c", "-o", folder / "plain.so")
    data = np.zeros((), struct(header, "all"))
    for name, x in zip(reads, jax.tree.leaves(arguments), strict=True):
        data[name] = x
    ctypes.CDLL(str(folder / "plain.so")).run(ctypes.c_void_p(data.ctypes.data))
    return [data[name].astype(fields[name][1]) for name in writes]


@pytest.mark.parametrize("seed", sorted({*SEEDS, 53}))  # which Clang 22 got wrong for AVX-512
def test_a_generated_program(seed, tmp_path):
    function, shared, rows = generated(2000 + seed)
    arguments = shared, jax.tree.map(lambda x: x[0], rows)
    found = in_c(function, arguments, tmp_path, ["gcc", "clang"][seed % 2])
    require_close(found, jax.tree.leaves(jax.jit(function)(*arguments)), ROUNDING, of_largest=True)


@pytest.mark.parametrize(("shapes", "compiler"), [(((3, 2), (2, 3)), "clang"), (((11, 3), (9,)), "gcc")])
def test_each_operation(shapes, compiler, tmp_path):
    def each(x, y):
        return [operation(x, y) for operation in PLAIN]

    arguments = [jnp.asarray(np.random.default_rng(0).normal(size=shape)) for shape in shapes]
    expected = jax.tree.leaves(jax.jit(each)(*arguments))
    require_close(in_c(each, arguments, tmp_path, compiler), expected, ROUNDING, of_largest=True)
