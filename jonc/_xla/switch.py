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


# The platform that a program is being traced for. `with platform("gpu"):` runs an accelerator's form on any device.
platform = jax.make_user_context(None)


def on_accelerator() -> bool:
    return platform.value not in (None, "cpu") and is_on("layout")
