"""Calls on data that the user has laid out over a mesh with explicit axes, as `jax.make_mesh` gives."""

from collections.abc import Callable
from typing import Any

import jax
from jax.sharding import PartitionSpec
from jaxtyping import PyTree

from jonc.runtime.packing import packed


def mesh_of(tree: PyTree) -> Any:
    """The mesh that is in force, or that an array of `tree` lies on, or None."""
    meshes = (jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array))
    return next((mesh for mesh in (jax.sharding.get_abstract_mesh(), *meshes) if not mesh.empty), None)


def on_one_mesh(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """`function(*arguments)`, with the layout inside it left to the compiler.

    Over explicit axes, JAX cannot `vmap` a loop whose carry starts as a constant, nor a look-up in a shared table.
    """
    traced = [leaf for leaf in jax.tree.leaves(arguments) if isinstance(leaf, jax.core.Tracer)]
    mesh = mesh_of(traced) if traced else None
    if mesh is None or not mesh.are_all_axes_explicit:
        return function(*arguments)
    (arrays, static), whole = packed(arguments), PartitionSpec()
    with jax.sharding.use_abstract_mesh(mesh):
        arrays = [jax.sharding.reshard(x, whole) if jax.typeof(x).sharding.mesh.empty else x for x in arrays]
        return jax.sharding.auto_axes(lambda arrays: function(*static.filled(arrays)), out_sharding=whole)(arrays)
