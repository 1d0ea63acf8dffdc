"""A jaxpr as a flat list of operations, which a pass can study and then run in its own way."""

import dataclasses
import functools
import os
import warnings
from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, jaxpr_as_fun
from jax.interpreters.partial_eval import dce_jaxpr

HIGH_LEVEL = "call_hi_primitive"  # a function that JAX expands only as it compiles, such as searchsorted from 0.12


@dataclasses.dataclass(eq=False, slots=True)
class Value:
    shape: tuple[int, ...]
    dtype: Any


class Operation(NamedTuple):
    name: str
    equation: JaxprEqn
    inputs: list[Value]
    outputs: list[Value]

    def bind(self, operands: Sequence[Any], **changes: Any) -> list[Any]:
        primitive = self.equation.primitive
        results = primitive.bind(*operands, **primitive.get_bind_params(self.equation.params | changes))
        return list(results) if primitive.multiple_results else [results]


class Program(NamedTuple):
    inputs: list[Value]
    constants: dict[Value, Any]
    operations: list[Operation]
    outputs: list[Value]

    def run(self, arguments: Sequence[Any], held: Callable, apply: Callable[[Operation, list], Sequence]) -> list:
        """The outputs, where `held` puts a constant into the pass's own form, and `apply` is an operation on those."""
        values = dict(zip(self.inputs, arguments, strict=True))
        values |= {key: held(jnp.asarray(x) if key.shape else x) for key, x in self.constants.items()}
        for operation in self.operations:
            with operation.equation.ctx.manager:
                results = apply(operation, [values[each] for each in operation.inputs])
            values.update(zip(operation.outputs, results, strict=True))
        return [values[each] for each in self.outputs]


def flattened(closed: Any, calls: Collection[str] = ("jit",)) -> Program:
    """The program with each of these inner `calls` written out. Loops and branches keep their own bodies."""
    constants: dict[Value, Any] = {}
    operations: list[Operation] = []

    def new(atom: Any, *constant: Any) -> Value:
        value = Value(getattr(atom.aval, "shape", ()), getattr(atom.aval, "dtype", None))
        constants.update((value, x) for x in constant)
        return value

    def walk(closed: Any, arguments: list[Value]) -> list[Value]:
        jaxpr = getattr(closed, "jaxpr", closed)
        known = {atom: new(atom, x) for atom, x in zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True)}
        known.update(zip(jaxpr.invars, arguments, strict=True))

        def read(atoms: Sequence[Any]) -> list[Value]:
            return [new(atom, atom.val) if isinstance(atom, Literal) else known[atom] for atom in atoms]

        for equation in jaxpr.eqns:
            if equation.primitive.name in calls and not equation.ctx.xla_metadata:
                outputs = walk(_called(equation), read(equation.invars))
            else:
                outputs = list(map(new, equation.outvars))
                operations.append(Operation(equation.primitive.name, equation, read(equation.invars), outputs))
            known.update(zip(equation.outvars, outputs, strict=True))
        return read(jaxpr.outvars)

    inputs = list(map(new, getattr(closed, "jaxpr", closed).invars))
    return Program(inputs, constants, operations, walk(closed, inputs))


def _called(call: JaxprEqn) -> Any:
    if call.primitive.name == HIGH_LEVEL:
        expanded = functools.partial(call.primitive.to_lojax, **call.params)
        with call.ctx.manager:
            return jax.make_jaxpr(expanded)(*(atom.aval for atom in call.invars))
    return call.params.get("call_jaxpr") or call.params["jaxpr"]


def or_plainly(rewrite: Callable[[Any, list], list], function: Callable, arguments: tuple) -> Any:
    """`function(*arguments)`, as `rewrite(jaxpr, leaves)` runs it or, if that fails, as it stands."""
    (jaxpr, shapes), leaves = jax.make_jaxpr(function, return_shape=True)(*arguments), jax.tree.leaves(arguments)
    rewritten: Callable = jax.jit(lambda *leaves: rewrite(pruned(jaxpr), list(leaves)), inline=True)
    try:  # traced apart, so that a failure leaves nothing behind
        rewritten.trace(*leaves)  # type: ignore[attr-defined]
    except Exception as error:  # a new JAX may raise anything
        if os.environ.get("JONC_TRACEBACK"):
            raise
        rewritten = jaxpr_as_fun(jaxpr)
        _warn_once(type(error).__name__)
    return jax.tree.unflatten(jax.tree.structure(shapes), rewritten(*leaves))


def pruned(closed: Any) -> Any:
    """Without what no output needs, which would count as a reader, and be carried round every loop."""
    return ClosedJaxpr(dce_jaxpr(closed.jaxpr, [True] * len(closed.out_avals), instantiate=True)[0], closed.consts)


@functools.cache
def _warn_once(fault: str) -> None:
    message = f"jonc's layout pass failed with {fault}, so this program runs plainly: right, but more slowly."
    warnings.warn(f"{message} Please report it. JONC_TRACEBACK=1 shows where it failed.", RuntimeWarning, 2)


def scan_parts(scan: Operation, operands: list) -> tuple[list, list, list]:
    """A scan's constants, first carry and rows. They are read off the ranks, since JAX versions count them apart."""
    body = getattr(scan.equation.params["jaxpr"], "jaxpr", scan.equation.params["jaxpr"])
    carried, whole = (
        sum(len(outer.shape) == inner.aval.ndim for outer, inner in zip(*pair, strict=True))
        for pair in ((scan.outputs, body.outvars), (scan.inputs, body.invars))
    )
    return operands[: whole - carried], operands[whole - carried : whole], operands[whole:]
