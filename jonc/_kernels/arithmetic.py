"""Exact operations on terms. Where C leaves a result undefined, they give XLA's."""

from typing import Any

import numpy as np

from jonc._kernels.terms import BOOL, F32, Place, Term, integers_like, let, literal, where


def is_nan(x: Term) -> Term:
    return x.differs(x) if x.constant is None else literal(np.isnan(x.constant), BOOL)


def maximum(a: Term, b: Term) -> Term:
    """As in IEEE 754: a NaN wins, and −0 is less than 0."""
    return called("MAXIMUM", a, b) if a.dtype.kind == "f" else a | b if a.dtype == BOOL else where(a > b, a, b)


def minimum(a: Term, b: Term) -> Term:
    return called("MINIMUM", a, b) if a.dtype.kind == "f" else a & b if a.dtype == BOOL else where(a < b, a, b)


def clamped(place: Term, most: int) -> Place:
    """An index of any integer type, as an int32 from 0 to `most`."""
    if place.constant is not None or most == 0:
        return min(max(int(place.constant or 0), 0), most)
    most = min(most, np.iinfo(place.dtype).max)
    return minimum(maximum(place, place.like(0)), place.like(most)).astype(np.dtype("int32"))


def absolute(x: Term) -> Term:
    return builtin("abs", x) if x.dtype.kind == "f" else where(x < 0, -x, x)


def sign(x: Term) -> Term:
    return where(x > 0, x.like(1), where(x < 0, x.like(-1), x))


def builtin(name: str, *terms: Term) -> Term:
    """A function that is one instruction for a whole vector."""
    if any(term.varies for term in terms):
        return called(f"__builtin_elementwise_{name}", *terms)
    return called(in_c({"abs": "fabs", "roundeven": "rint"}.get(name, name), terms[0].dtype), *terms)


def in_c(name: str, dtype: np.dtype) -> str:
    """A function of scalars from C's library."""
    return f"MATH({name}{'f' * (dtype == F32)})"


def called(function: str, *terms: Term) -> Term:
    varies = any(term.varies for term in terms)
    return let(f"{function}({', '.join(term.spread(varies).text for term in terms)})", terms[0].dtype, varies)


def divide(a: Term, b: Term) -> Term:
    if a.dtype.kind != "f":
        return where(b.equals(0), -1, a / _safe_divisor(a, b))
    return a * (1 / b.constant) if b.constant is not None and 1e-30 < abs(b.constant) < 1e30 else a / b  # as XLA does


def integer_remainder(a: Term, b: Term) -> Term:
    return where(b.equals(0), a, a % _safe_divisor(a, b))


def _safe_divisor(a: Term, b: Term) -> Term:
    """1 in place of a divisor at which the processor would trap."""
    traps = b.equals(0)
    if a.dtype.kind == "i" and b.constant in (None, -1):
        traps = traps | (a.equals(np.iinfo(a.dtype).min) & b.equals(-1))
    return where(traps, 1, b)


def shift_left(a: Term, b: Term) -> Term:
    return where(_is_short_shift(b), a << (b & _last_bit(b)), 0)


def shift_right_logical(a: Term, b: Term) -> Term:
    unsigned = integers_like(a.dtype, "u")
    return where(_is_short_shift(b), a.astype(unsigned) >> (b & _last_bit(b)).astype(unsigned), 0).astype(a.dtype)


def shift_right_arithmetic(a: Term, b: Term) -> Term:
    signed = integers_like(a.dtype)
    return (a.astype(signed) >> where(_is_short_shift(b), b, _last_bit(b)).astype(signed)).astype(a.dtype)


def _last_bit(x: Term) -> int:
    return 8 * x.dtype.itemsize - 1


def _is_short_shift(b: Term) -> Term:
    return b.astype(integers_like(b.dtype, "u")) <= _last_bit(b)


def convert(x: Term, dtype: np.dtype) -> Term:
    """A float that is out of an integer's range gives the nearest end of it, and NaN gives 0."""
    if x.dtype.kind != "f" or dtype.kind not in "iu":
        return x.astype(dtype)
    least, most = np.iinfo(dtype).min, np.iinfo(dtype).max
    below, above = x <= float(least), x >= float(most)
    within = where(below | above | is_nan(x), 0, x).astype(dtype)
    return where(below, least, where(above, most, within))


def integer_power(x: Term, y: int) -> Term:
    if y < 0:
        return 1 / integer_power(x, -y)
    if y < 2:
        return x if y else x.like(1)
    half = integer_power(x, y // 2)
    return half * half * x if y % 2 else half * half


def reduce_precision(x: Term, exponent_bits: int, mantissa_bits: int) -> Term:
    """Round to the nearest number of a narrower format, with ties to even and with no subnormals."""
    own, bits = np.finfo(x.dtype), x.view(integers_like(x.dtype, "u"))
    if (dropped := own.nmant - mantissa_bits) > 0:
        bits = (bits + (2 ** (dropped - 1) - 1) + ((bits >> dropped) & 1)) >> dropped << dropped
    rounded = bits.view(x.dtype)
    if exponent_bits < own.nexp:
        size, bias = absolute(rounded), 2 ** (exponent_bits - 1) - 1
        size = where(size >= 2.0 ** (bias + 1), np.inf, where(size < 2.0 ** (1 - bias), 0, size))
        rounded = builtin("copysign", size, x)
    return where(is_nan(x), x, rounded)


def extreme(dtype: np.dtype, highest: bool) -> Term:
    """The highest or the lowest value of a type."""
    ends: Any = (False, True) if dtype == BOOL else (-np.inf, np.inf)
    if dtype.kind in "iu":
        ends = np.iinfo(dtype).min, np.iinfo(dtype).max
    return literal(ends[highest], dtype)
