"""Each rule that works entry by entry gives XLA's answer, at every edge, for lanes and for shared scalars."""

import contextlib
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from jax import lax

from jonc._xla.mapping import for_each
from tests.kernels.comparing import by_both, each_target, in_threads, require_close, sanitised

INTEGERS = ["int8", "int16", "int32", "int64", "uint8", "uint16", "uint32", "uint64"]
FLOATS = ["float32", "float64"]
ORDER = "eq ne lt le gt ge max min"


def named(names):
    return {name: getattr(lax, name) for name in names.split()}


def edges(dtype):
    if dtype == "bool":
        return np.array([False, True])
    if dtype in INTEGERS:
        own = np.iinfo(dtype)
        values = [0, 1, 2, 3, 7, own.bits - 1, own.bits, own.bits + 1, 100, own.max - 1, own.max]
        return np.array(values + [-1, -2, -7, own.min, own.min + 1] * (own.min < 0), dtype)
    own = np.finfo(dtype)
    sizes = [0, own.tiny, 1e-10, 0.3, 0.5, 1, 1.5, 2, 2.5, 3, 20, 127.9, 255.5, 2**31, 2**32, 2**63, own.max, np.inf]
    return np.array([*sizes, *np.negative(sizes), np.nan], dtype)


def exact_operations(dtype):
    ones = {
        f"to {to}": functools.partial(lax.convert_element_type, new_dtype=to) for to in ["bool", *INTEGERS, *FLOATS]
    }
    twos = named(ORDER) | {"where": lambda a, b: jnp.where(a < b, b, a)}
    if dtype != "bool":
        twos |= {"clamp": lambda a, b: lax.clamp(b, a, b + b)}
    if dtype not in FLOATS:
        ones, twos = ones | named("bitwise_not"), twos | named("bitwise_and bitwise_or bitwise_xor")
    if dtype in INTEGERS:
        ones |= named("neg sign square" + " abs" * (dtype[0] == "i")) | {"cube": lambda a: a**3}
        twos |= named("add sub mul div rem shift_left shift_right_logical shift_right_arithmetic")
        twos |= {"select": lambda a, b: lax.select_n(jnp.clip(a, 0, 2).astype("int32"), a, b, a + b)}
    if dtype in FLOATS:
        ones |= named("neg sign abs floor ceil round is_finite sqrt square") | {"to even": jnp.round}
        ones |= {"bits": lambda a: lax.bitcast_convert_type(a, dtype.replace("float", "int"))}
        ones |= {
            f"precision {n}": functools.partial(lax.reduce_precision, exponent_bits=n, mantissa_bits=n) for n in (5, 8)
        }
        twos |= named("add sub mul div rem")
        twos |= {f"sign of {name}": lambda a, b, f=f: 1 / f(a, b) for name, f in named("max min").items()}
    return ones, twos


@pytest.mark.parametrize("dtype", ["bool", "int8", "uint16", "int32", "uint32", "int64", *FLOATS])
def test_exact_operations_at_every_pair_of_edges(dtype):
    (ones, twos), values = exact_operations(dtype), edges(dtype)

    def each(a, b, *_):
        return {name: f(a) for name, f in ones.items()} | {name: f(a, b) for name, f in twos.items()}

    def every_way(shared, own):
        def beside(pair):
            with_scalar = {name: (f(own[0], pair[1]), f(pair[1], own[0])) for name, f in twos.items()}
            return each(*pair), with_scalar, each(own[0], own[1][pair[2]])

        return lax.map(beside, (*shared, jnp.arange(len(values))))

    with sanitised():
        require_close(
            *by_both(every_way, (values, np.tile(values, (len(values), 1))), shared=((np.roll(values, 3), values),)),
            ulps=0,
        )


@pytest.mark.parametrize("dtype", ["bool", "int8", "uint16", "int32", "int64", *FLOATS])
def test_exact_operations_in_a_gpus_threads(dtype):
    (ones, twos), pairs = exact_operations(dtype), [x.ravel() for x in np.meshgrid(edges(dtype), edges(dtype))]

    def each(a, b):
        return {name: f(a) for name, f in ones.items()} | {name: f(a, b) for name, f in twos.items()}

    with in_threads(by_nvrtc_too=True):
        require_close(*by_both(each, *pairs), ulps=0)


@pytest.mark.parametrize("dtype", FLOATS)
@pytest.mark.parametrize("threads", [False, True])
def test_special_functions_are_as_exact_as_scipys(dtype, threads):
    rng, tiny = np.random.default_rng(0), np.finfo(dtype).tiny
    spread = rng.choice([-1, 1], 2000) * 10 ** rng.uniform(-12, 3, 2000)
    near_one = 1 - np.finfo(dtype).eps ** rng.uniform(0, 1, 1000)
    x = np.concatenate([edges(dtype), spread, near_one, -near_one, rng.uniform(-1, 1, 1000)]).astype(dtype)
    known = {name: getattr(np, name) for name in "exp expm1 log log1p tanh sin cos tan sinh cosh cbrt".split()}  # noqa: SIM905
    known |= {name: getattr(np, "arc" + name[1:]) for name in ["asin", "acos", "atan", "asinh", "acosh", "atanh"]}
    known |= {"erf": scipy.special.erf, "erfc": scipy.special.erfc, "erf_inv": scipy.special.erfinv}
    known |= {"logistic": scipy.special.expit, "rsqrt": lambda x: 1 / np.sqrt(x)}

    def each(x):
        return {name: getattr(lax, name)(x) for name in known}

    with in_threads(by_nvrtc_too=True) if threads else contextlib.nullcontext():
        found = by_both(lambda shared, own: (each(own), lax.map(each, shared)), x, shared=(x[:60],))[0]
    with np.errstate(all="ignore"):
        expected = {name: f(x.astype(float)).astype(dtype) for name, f in known.items()}
    expected = {name: np.where(np.abs(y) < tiny, 0, y).astype(dtype) for name, y in expected.items()}
    for name, y in expected.items():
        require_close({name: found[0][name]}, {name: y}, ulps=500 if name == "erfc" else 32 if name == "erf_inv" else 4)
        require_close({name: found[1][name][0]}, {name: y[:60]}, ulps=32)


@pytest.mark.parametrize("dtype", FLOATS)
@pytest.mark.parametrize("threads", [False, True])
def test_powers_and_angles(dtype, threads):
    def each(a, b):
        powers = [a**n for n in (0, 1, 2, 3, 6, -1, -2, 1.0, 2.0, 0.5)]
        return powers, lax.pow(a, b), lax.atan2(a, b), a / 3, lax.exp2(jnp.clip(a, -4, 4)), lax.nextafter(a + 7, b)

    with in_threads(by_nvrtc_too=True) if threads else contextlib.nullcontext():
        require_close(*by_both(each, *(x.ravel() for x in np.meshgrid(edges(dtype), edges(dtype)))))


@pytest.mark.parametrize("dtype", FLOATS)
def test_subnormals_are_flushed_as_xla_does(dtype):
    def each(a):
        return a * 2, a / 4, a > 0, jnp.log(a), jnp.sqrt(a), 1 / a

    found, expected = by_both(each, np.finfo(dtype).tiny * np.array([0.25, 0.5, 1, 2], dtype))
    require_close(found, expected)
    np.testing.assert_array_equal(found[1], expected[1])


@pytest.mark.parametrize("x64", [False, True])
@each_target
def test_random_keys_give_jaxs_own_bits(x64, target):
    def drawn(shared, key, number):
        folded, seeded = jax.random.fold_in(shared, number), jax.random.key(number)
        keys = jnp.stack([key, folded, seeded, jax.random.clone(shared), jax.random.key(3), fixed])
        many = jax.vmap(lambda key: jax.random.split(key, (2, 11)))(keys)
        bits = [jax.random.bits(many[1, 1, number % 11], (3, 10), f"uint{n}") for n in (8, 16, 32, 64)[: 3 + x64]]
        legacy = jax.random.uniform(jax.random.key_data(key), (2,))
        others = jax.random.permutation(key, 9), jax.random.randint(key, (4,), -5, 70), jax.random.normal(key, (20,))
        return many, bits, legacy, others, jax.vmap(jax.random.fold_in, (None, 0))(key, jnp.arange(12))

    with jax.enable_x64(x64), target():
        fixed, keys = jax.random.key(5), jax.random.split(jax.random.key(1), 19)
        require_close(*by_both(drawn, keys, jnp.arange(-3, 16) * 1001, shared=(jax.random.key(7),)), ulps=64)


@pytest.mark.parametrize("dtype", FLOATS)
@pytest.mark.parametrize("threads", [False, True])
def test_functions_that_each_version_of_jax_builds_in_its_own_way(dtype, threads):
    def each(x):
        slopes = [jax.grad(f)(x / 2) for f in (jnp.tanh, jnp.arcsin, jnp.arctanh)]
        return slopes, jnp.log2(x), jnp.polyval(jnp.array([3, 2, 1], dtype), x), jax.scipy.special.ndtri(x / 4)

    x = np.random.default_rng(0).uniform(0.001, 0.999, 200).astype(dtype)
    with in_threads(by_nvrtc_too=True) if threads else contextlib.nullcontext():
        found = by_both(each, x)[0]
    x = x.astype(float)
    slopes = [np.cosh(x / 2) ** -2, (1 - x**2 / 4) ** -0.5, 1 / (1 - x**2 / 4)]
    expected = slopes, np.log2(x), 3 * x**2 + 2 * x + 1, scipy.special.ndtri(x / 4)
    require_close(found, jax.tree.map(lambda y: y.astype(dtype), expected), ulps=16)


def test_functions_that_jax_expands_only_as_it_compiles():
    knots, heights = np.array([-1, 0, 3], "f"), np.array([1, 0.5, 0], "f")

    def each(row):
        curve = for_each(lambda x: jnp.interp(x, knots, heights))
        return curve(row), jax.grad(lambda row: curve(row).sum())(row), jnp.frexp(row), jnp.ldexp(row, 3)

    x = np.random.default_rng(0).uniform(-1, 3, (20, 12)).astype("f")
    slopes = np.where(x < 0, -1 / 2, -1 / 6).astype("f")
    for found in by_both(each, x):
        require_close(found, (np.interp(x, knots, heights).astype("f"), slopes, np.frexp(x), 8 * x), of_largest=True)
