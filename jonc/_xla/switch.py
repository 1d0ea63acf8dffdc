"""Which tricks are on. `JONC_KERNELS=0` turns kernels off, and `JONC_PLAIN=1` all. Only speed and rounding change."""

import os

import jax

TRICKS = frozenset({"kernels", "layout", "pins", "primitives", "options", "recomputing", "remembering"})

# `with turned_off(frozenset({"pins"})):` holds for one thread, and `jit` keeps a program for each setting.
turned_off = jax.make_user_context(
    TRICKS
    if os.environ.get("JONC_PLAIN", "0") not in ("", "0")
    else frozenset({"kernels"} if os.environ.get("JONC_KERNELS") == "0" else ())
)


def is_on(trick: str) -> bool:
    return trick not in turned_off.value


# The platform that a program is being traced for
platform = jax.make_user_context(None)
OWN_AXIS = "jonc_trials"  # of the mesh over which jonc itself spreads trials


def may_be_a_kernel() -> bool:
    """Over a user's mesh, an array's type says more than a kernel's map passes on."""
    return is_on("kernels") and jax.sharding.get_abstract_mesh().axis_names in ((), (OWN_AXIS,))
