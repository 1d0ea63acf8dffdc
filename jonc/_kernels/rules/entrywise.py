"""Rules for primitives that work entry by entry."""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from jonc._kernels import arithmetic, special
from jonc._kernels.arithmetic import builtin, maximum, minimum
from jonc._kernels.code import Unsupported
from jonc._kernels.special import from_libm
from jonc._kernels.terms import BOOL, Term, literal, where
from jonc._kernels.values import Entries, Type, Value, chosen, long_axes, ready
from jonc._xla.entrywise import ENTRYWISE


def reread(value: Value, shape: tuple[int, ...]) -> Value:
    """`value`, computed beforehand if a loop over `shape` would compute its entries again and again."""
    spread = any(axis >= len(value.shape) or value.shape[axis] == 1 for axis in long_axes(shape))
    return ready(value) if spread else value


def each(function: Callable[..., Term], *parameters: str) -> Callable[..., Entries]:
    def rule(out: Type, *operands: Value, **given: Any) -> Entries:
        if given.get("out_dtype") is not None:
            raise Unsupported("it multiplies into a wider type")
        values, extra = [reread(x, out.shape) for x in operands], [given[name] for name in parameters]
        return lambda index: function(*(x.broadcast(index) for x in values), *extra)

    return rule


def _select(which: Term, *cases: Term) -> Term:
    return where(which, cases[-1], cases[0]) if which.dtype == BOOL else chosen(which, cases)


def _round(x: Term, to_even: int) -> Term:
    return builtin("roundeven" if to_even else "round", x)


def _bitcast(x: Term, dtype: Any) -> Term:
    if np.dtype(dtype).itemsize != x.dtype.itemsize:
        raise Unsupported("it reads bits as a type of another size")
    return x.view(np.dtype(dtype))


def _power(x: Term, y: Term) -> Term:
    if y.constant in (1, 2):
        return arithmetic.integer_power(x, int(y.constant))
    return from_libm("pow", x, y.astype(x.dtype))


def _stirred(word: Term) -> Term:
    word = word * 0x85EBCA6B
    word = (word ^ (word >> 13)) * 0xC2B2AE35
    return word ^ (word >> 16)


_FUNCTIONS: dict[str, Callable[..., Term]] = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "xor", "lt", "le", "gt", "ge")},
    **{name: getattr(special, name) for name in ("exp", "expm1", "log", "log1p", "tanh", "erf_inv")},
    **{name: getattr(arithmetic, name) for name in ("shift_left", "shift_right_logical", "shift_right_arithmetic")},
    **{name: functools.partial(builtin, name) for name in ("sqrt", "floor", "ceil")},
    **{name: functools.partial(from_libm, name) for name in ("sin", "cos", "tan", "asin", "acos", "atan", "atan2")},
    **{name: functools.partial(from_libm, name) for name in ("sinh", "cosh", "asinh", "acosh", "atanh")},
    **{name: functools.partial(from_libm, name) for name in ("cbrt", "erf", "erfc", "nextafter", "log2", "fma")},
    "abs": arithmetic.absolute,
    "add_any": operator.add,
    "and": operator.and_,
    "clamp": lambda low, x, high: minimum(maximum(x, low), high),
    "div": arithmetic.divide,
    "eq": Term.equals,
    "exp2": lambda x: special.exp(x * math.log(2)),
    "fmuladd": lambda a, b, c: a * b + c,
    "is_finite": lambda x: arithmetic.absolute(x) < np.inf,
    "logistic": lambda x: 1 / (1 + special.exp(-x)),
    "max": maximum,
    "min": minimum,
    "ne": Term.differs,
    "not": operator.invert,
    "one_minus_square": lambda x: (1 + x) * (1 - x),
    "or": operator.or_,
    "polynomial": lambda x, *coefficients: special.polynomial(coefficients, x),
    "pow": _power,
    "rem": lambda a, b: from_libm("fmod", a, b) if a.dtype.kind == "f" else arithmetic.integer_remainder(a, b),
    "rsqrt": lambda x: 1 / builtin("sqrt", x),
    "select_n": _select,
    "sign": lambda x: x.differs(0).astype(x.dtype) if x.dtype.kind == "u" else arithmetic.sign(x),
    "square": lambda x: x * x,
    ENTRYWISE + "_stirred": _stirred,
    ENTRYWISE + "_erf_inv": special.erf_inv,
}
_UNCHANGED = ("copy", "name", "stop_gradient", ENTRYWISE + "_once", ENTRYWISE + "_in_a_kernel")


def _zeros(out: Type, *operands: Value, **_: Any) -> Value:
    return Value(out._replace(varies=False), lambda index: literal(0, out.dtype), ready=True)


RULES: dict[str, Callable] = {
    **{name: each(function) for name, function in _FUNCTIONS.items()},
    **dict.fromkeys(_UNCHANGED, lambda out, x, **_: x),
    **dict.fromkeys(("empty", "empty2", ENTRYWISE + "variation"), _zeros),
    "bitcast_convert_type": each(_bitcast, "new_dtype"),
    "convert_element_type": lambda out, x, **_: (
        x if x.dtype == out.dtype else lambda k: arithmetic.convert(x[k], out.dtype)
    ),
    "device_put": lambda outs, *operands, **_: list(operands),
    "integer_pow": each(arithmetic.integer_power, "y"),
    "optimization_barrier": lambda outs, *operands: list(operands),
    "reduce_precision": each(arithmetic.reduce_precision, "exponent_bits", "mantissa_bits"),
    "round": each(_round, "rounding_method"),
}
