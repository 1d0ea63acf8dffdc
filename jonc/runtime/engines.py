"""The one door to the two engines: a kernel, in which each trial is a lane, or else XLA."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import Any

import jax
from jaxtyping import PyTree

from jonc._kernels import calling  # noqa: F401  (it gives the map its lowering to a kernel)
from jonc._kernels.suitability import obstacle
from jonc._xla.layout import vmap_inner
from jonc._xla.mapping import MAP, by_xla, left_to_xla, traced
from jonc._xla.switch import OWN_AXIS, is_on, platform
from jonc.runtime.meshes import mesh_of
from jonc.runtime.threads import cores

_threads = contextvars.ContextVar("threads", default=1)


def over_trials(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """Like `jax.vmap(function)`, where the mapped axis is the trials'."""

    def mapped(*rows: PyTree) -> PyTree:
        if reason := _ruled_out(rows):
            left_to_xla(reason)
            return vmap_inner(function)(*rows)
        jaxpr, operands, flags, layout = traced(function, rows)
        if reason := _ruled_out(operands) or obstacle(jaxpr, flags):
            left_to_xla(reason)
            return jax.tree.unflatten(layout, by_xla(*operands, jaxpr=jaxpr, mapped=flags))
        return jax.tree.unflatten(layout, MAP.bind(*operands, jaxpr=jaxpr, mapped=flags, threads=_threads.get()))

    return mapped


@contextlib.contextmanager
def on_every_core(devices: int = 1) -> Iterator[None]:
    """Where chunks run one after another, each kernel must fill its device's share of the cores by itself."""
    token = _threads.set(max(1, cores() // devices))
    try:
        yield
    finally:
        _threads.reset(token)


def _ruled_out(operands: Any) -> str | None:
    if not is_on("kernels"):
        return "kernels are turned off"
    if platform.value not in (None, "cpu", "gpu"):
        return f"there are no kernels for the platform {platform.value}"
    if (mesh := mesh_of(operands)) is not None and mesh.axis_names != (OWN_AXIS,):
        return "it lies on a mesh of devices"
    if jax.debug_nans.value or jax.debug_infs.value or jax.config.values["jax_disable_jit"]:
        return "JAX is set to debug it"
    return None
