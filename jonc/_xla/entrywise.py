"""A function of one array, entry by entry, as one JAX primitive.

It is then traced, mapped and differentiated as one operation, and written out only when it is lowered. Unlike a
`custom_jvp`, it also keeps its rule inside a differentiated `scan`, and with it the second order.
"""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Float

from jonc._xla.switch import is_on, platform

T = TypeVar("T")
FLOATS = jnp.float32, jnp.float64
ENTRYWISE = "jonc_entrywise_"
ELEMENTWISE = set(
    """
    abs add add_any and clamp convert_element_type copy cos div eq erf_inv exp expm1 floor ge gt integer_pow is_finite
    le log log1p logistic lt max min mul name ne neg not or pow rem rsqrt select_n shift_left shift_right_logical sign
    sin pvary sqrt square stop_gradient sub tanh xor
    """.split()  # noqa: SIM905
)


def entrywise(function: Callable[[Array], Array], plain: Callable | None = None) -> Callable[[Array], Array]:
    """`function`, which keeps its argument's shape and type. Derivatives pass through it unchanged."""
    primitive = Primitive(ENTRYWISE + function.__name__)
    primitive.def_impl(jax.jit(function))
    primitive.def_abstract_eval(lambda value: value)
    mlir.register_lowering(primitive, mlir.lower_fun(function, multiple_results=False))
    ad.defjvp(primitive, lambda tangent, value: tangent)
    batching.defvectorized(primitive)
    ELEMENTWISE.add(primitive.name)
    return functools.wraps(function)(lambda x: primitive.bind(x) if is_on("primitives") else (plain or function)(x))


@functools.partial(entrywise, plain=lambda value: jnp.nan_to_num(value - jax.lax.stop_gradient(value)))
def variation(value: Array) -> Array:
    """0, with the derivatives of `value`, which is itself never computed."""
    return jnp.zeros_like(value)


def once(tree: T) -> T:
    """`tree` itself, computed once however many places read it. This is a pin."""
    return jax.tree.map(lambda x: _once(x) if wants_pins() and jnp.result_type(x) in FLOATS else x, tree)


def wants_pins() -> bool:
    return is_on("pins") and platform.value in (None, "cpu")


@entrywise
def _once(value: Float[Array, "..."]) -> Float[Array, "..."]:
    return value / jnp.where(jnp.isnan(value), 2.0, 1.0)  # XLA never copies a division
