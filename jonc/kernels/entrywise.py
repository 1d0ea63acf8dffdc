"""A function of one array, entry by entry, as one JAX primitive.

It is then traced, mapped and differentiated as one operation, and written out only when it is lowered. Unlike a
`custom_jvp`, it also keeps its rule inside a differentiated `scan`, and with it the second order.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

ENTRYWISE = "jonc_entrywise_"


def entrywise(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """`function`, which keeps its argument's shape and type. Derivatives pass through it unchanged."""
    primitive = Primitive(ENTRYWISE + function.__name__)
    primitive.def_impl(jax.jit(function))
    primitive.def_abstract_eval(lambda value: value)
    mlir.register_lowering(primitive, mlir.lower_fun(function, multiple_results=False))
    ad.defjvp(primitive, lambda tangent, value: tangent)
    batching.defvectorized(primitive)
    return functools.wraps(function)(lambda value: primitive.bind(value))


@entrywise
def variation(value: Array) -> Array:
    """0, with the derivatives of `value`, which is itself never computed."""
    return jnp.zeros_like(value)
