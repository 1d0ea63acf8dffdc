"""A zero that carries derivatives.

It is a primitive, because a `custom_jvp` loses its rule inside a differentiated `scan`, and with it the second order.
"""

import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

VARIATION = Primitive("jonc_variation")


def variation(value: Array) -> Array:
    """0, with the derivatives of `value`, which is itself never computed."""
    return VARIATION.bind(value)


VARIATION.def_impl(jnp.zeros_like)
VARIATION.def_abstract_eval(lambda value: value)
mlir.register_lowering(VARIATION, mlir.lower_fun(jnp.zeros_like, multiple_results=False))
ad.defjvp(VARIATION, lambda tangent, value: tangent)
batching.defvectorized(VARIATION)
