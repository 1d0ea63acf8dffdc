"""A backward pass that computes a loop's body again. At these sizes, that is cheaper than storing all that it made."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array, Bool

from jonc._xla.switch import is_on

T = TypeVar("T")
_NAME = "jonc_searched"
_POLICY = jax.checkpoint_policies.save_only_these_names(_NAME)


def recomputed(body: Callable) -> Callable:
    """`body`, of which a gradient stores only the arguments, unless it has effects, which must not happen twice."""
    wrap = functools.partial(jax.checkpoint, prevent_cse=False, policy=_POLICY)
    return transparent(body, wrap)


def transparent(body: Callable, wrap: Callable[[Callable], Callable] = lambda body: body) -> Callable:
    """`wrap(jax.jit(body))`, which hands back as it came what `body` only passes on. Effects are not wrapped.

    A loop can then tell what never changes, and its gradient does not store that at every turn.
    """
    if not is_on("recomputing"):
        return body
    traced = jax.jit(body)

    def call(*arguments: Any) -> Any:
        program = traced.trace(*arguments).jaxpr
        results, layout = jax.tree.flatten((traced if program.effects else wrap(traced))(*arguments))
        given = dict(zip(map(id, program.jaxpr.invars[::-1]), jax.tree.leaves(arguments)[::-1], strict=False))
        return jax.tree.unflatten(layout, map(given.get, map(id, program.jaxpr.outvars), results))

    return call


def searched(answer: T) -> T:
    """The answer of an iteration: it has no derivatives, and a backward pass does not search for it again."""
    return jax.tree.map(lambda leaf: checkpoint_name(leaf, _NAME), jax.lax.stop_gradient(answer))


def unhoisted(arrays: list[Any], flag: Bool[Array, ""]) -> list[Any]:
    """`arrays`, made to seem to depend on a `flag` of the loop's own turn.

    Under `grad`, JAX hoists out of a loop whatever does not, even from inside a checkpoint, and stores it all.
    """
    return [jnp.where(flag, array, array) for array in arrays] if is_on("recomputing") else arrays
