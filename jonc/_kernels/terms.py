"""One number in C, with Python's operators. A term that `varies` between trials is a vector, and others are scalars.

The operators mean what they do in C. A truth value is 0 or 1 in a scalar, and 0 or −1 in each lane of a vector.
"""

import contextlib
import functools
import operator
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from jonc._kernels import code
from jonc._kernels.code import Array, Block

BOOL, I32, U32, U64, F32, F64 = map(np.dtype, ("bool", "int32", "uint32", "uint64", "float32", "float64"))


@functools.cache
def c_type(dtype: np.dtype, varies: bool = False) -> str:
    return f"{'v' * varies}{dtype.kind}{8 * dtype.itemsize}"


def integers_like(dtype: np.dtype, kind: str = "i") -> np.dtype:
    return np.dtype(f"{kind}{dtype.itemsize}")


def _operators(symbol: str, fold: Callable) -> tuple[Callable, Callable]:
    return lambda a, b: _binary(symbol, fold, a, a.like(b)), lambda b, a: _binary(symbol, fold, b.like(a), b)


class Term:
    """`text` is a name or a literal. A literal also has its `constant`."""

    __slots__ = ("constant", "dtype", "text", "varies")
    __array_ufunc__ = None  # so that a NumPy number on the left leaves the operation to the term

    def __init__(self, text: str, dtype: np.dtype, varies: bool, constant: Any = None) -> None:
        self.text, self.dtype, self.varies, self.constant = text, dtype, varies, constant

    def __str__(self) -> str:
        return self.text

    __add__, __radd__ = _operators("+", operator.add)
    __sub__, __rsub__ = _operators("-", operator.sub)
    __mul__, __rmul__ = _operators("*", operator.mul)
    __truediv__, __rtruediv__ = _operators("/", operator.truediv)
    __and__, __rand__ = _operators("&", operator.and_)
    __or__, __ror__ = _operators("|", operator.or_)
    __xor__, __rxor__ = _operators("^", operator.xor)
    __mod__ = _operators("%", np.fmod)[0]
    __lshift__ = _operators("<<", operator.lshift)[0]
    __rshift__ = _operators(">>", operator.rshift)[0]
    __lt__, __gt__ = _operators("<", operator.lt)
    __le__, __ge__ = _operators("<=", operator.le)
    equals, differs = _operators("==", operator.eq)[0], _operators("!=", operator.ne)[0]

    def __neg__(self) -> "Term":
        return let(f"-{self}", self.dtype, self.varies)

    def __invert__(self) -> "Term":
        if self.constant is not None:
            return literal(~self.constant, self.dtype)
        return let(f"{'!' if self.dtype == BOOL and not self.varies else '~'}{self}", self.dtype, self.varies)

    def like(self, other: Any) -> "Term":
        return other if isinstance(other, Term) else literal(other, self.dtype)

    def spread(self, varies: bool = True) -> "Term":
        """The same number in every lane."""
        if self.varies or not varies:
            return self
        return let(f"({c_type(self.dtype, True)})({'-' * (self.dtype == BOOL)}{self})", self.dtype, True)

    def astype(self, dtype: np.dtype) -> "Term":
        """C's conversion, for numbers that are in range."""
        if dtype == self.dtype:
            return self
        if self.constant is not None and self.dtype.kind != "f":
            return literal(self.constant.astype(dtype), dtype)
        if dtype == BOOL:
            return self.differs(0)
        if not self.varies:
            return let(f"({c_type(dtype)}){self}", dtype, False)
        return let(f"CONVERT({'-' * (self.dtype == BOOL)}{self}, {c_type(dtype, True)})", dtype, True)

    def view(self, dtype: np.dtype) -> "Term":
        """The same bits, as another type of the same size."""
        if (dtype.kind == "f") == (self.dtype.kind == "f"):
            return self.astype(dtype)
        return let(f"BITS({c_type(dtype, self.varies)}, {self})", dtype, self.varies)


Place = Term | int  # an index along one axis, which as a term is an int32


def literal(number: Any, dtype: np.dtype) -> Term:
    number = np.asarray(number).astype(dtype)[()]
    if dtype.kind != "f":
        text = f"({c_type(dtype)}){int(number) % 2**64:#x}u"
        text = str(int(number)) if dtype in (BOOL, I32) and number > -(2**31) else text
    elif np.isfinite(number):
        text = f"{float(number)!r}{'f' * (dtype == F32)}"
    else:
        text = f"({c_type(dtype)}){'NAN' if np.isnan(number) else '-' * bool(number < 0) + 'INFINITY'}"
    return Term(f"({text})" if text[0] in "-(" else text, dtype, False, number)


def as_term(place: Place) -> Term:
    return place if isinstance(place, Term) else literal(place, I32)


def let(formula: str, dtype: np.dtype, varies: bool) -> Term:
    """A name for the formula's value. One that is already in scope is used again."""
    key = c_type(dtype, varies), formula
    here = scope = code.unit().here
    while key not in scope.known:
        if scope.parent is None:
            return here.known.setdefault(key, snapshot(formula, dtype, varies))
        scope = scope.parent
    return scope.known[key]


def snapshot(formula: str, dtype: np.dtype, varies: bool) -> Term:
    """A new name for the present value of a formula, which may change later."""
    code.write("let", name := code.new_name(), formula, c_type(dtype, varies))
    return Term(name, dtype, varies)


def variable(first: Term, varies: bool) -> Term:
    code.write("declare", name := code.new_name(), first.spread(varies).text, c_type(first.dtype, varies))
    return Term(name, first.dtype, varies)


def assign(target: Term, new: Term) -> None:
    code.write("assign", target.text, new.spread(target.varies).text)


def _binary(symbol: str, fold: Callable, a: Term, b: Term) -> Term:
    assert a.dtype == b.dtype, (symbol, a.dtype, b.dtype)
    compares, varies = symbol in ("<", "<=", "==", "!="), a.varies or b.varies
    if a.constant is not None and b.constant is not None and a.dtype.kind != "f" and symbol != "/":
        with np.errstate(all="ignore"):
            return literal(fold(a.constant, b.constant), BOOL if compares else a.dtype)
    neutral = {"+": 0, "-": 0, "|": 0, "^": 0, "*": 1, "/": 1, "&": 1 if a.dtype == BOOL else -1}.get(symbol)
    if neutral is not None and (b.constant == neutral or (a.constant == neutral and symbol not in "-/")):
        return a if b.constant == neutral else b
    if a.dtype == BOOL and compares:
        return _binary(symbol, fold, a.astype(I32), b.astype(I32))
    if a.dtype.kind != "f":  # C would widen a scalar's truth value or small integer in its own way
        a, b = a.spread(varies), b.spread(varies)
    formula = f"{a} {symbol} {b}"
    if compares and varies and a.dtype.itemsize != 4:
        formula = f"CONVERT({formula}, vb8)"
    return let(formula, BOOL if compares else a.dtype, varies)


def where(condition: Term, yes: Any, no: Any) -> Term:
    yes, no = (yes, yes.like(no)) if isinstance(yes, Term) else (no.like(yes), no)
    if condition.constant is not None or yes.text == no.text:
        return yes if condition.constant else no
    varies, mask = condition.varies or yes.varies or no.varies, condition.text
    if condition.varies and yes.dtype != BOOL and yes.dtype.itemsize != 4:  # a mask is as wide as what it selects
        mask = f"CONVERT({mask}, {c_type(integers_like(yes.dtype), True)})"
    return let(f"{mask} ? {yes.spread(varies)} : {no.spread(varies)}", yes.dtype, varies)


def in_any_lane(condition: Term) -> str:
    return f"ANY({condition})" if condition.varies else condition.text


@contextlib.contextmanager
def counting(turns: Place) -> Iterator[Term]:
    name = code.new_name()
    with code.block("for", f"for (i32 {name} = 0; {name} < {turns}; {name}++)", counter=name):
        yield Term(name, I32, False)


def load(array: Array, place: Place, *, name: Callable[..., Term] = let) -> Term:
    if isinstance(place, Term) and place.varies:
        own, entry = c_type(array.dtype, array.varies), "from[at[lane]]" + "[lane]" * array.varies
        entry = f"-{entry}" if array.dtype == BOOL and not array.varies else entry
        pick = by_lane(f"pick_{own}", f"const {own}* from, vi32 at", entry, array.dtype)
        return name(f"{pick}({array.name}, {place})", array.dtype, True)
    return name(f"{array.name}[{place}]", array.dtype, array.varies)


def store(array: Array, place: Place, new: Term) -> None:
    new = new.spread(array.varies)
    if isinstance(place, Term) and place.varies:
        code.write("call", array.name, f"EACH_LANE {array.name}[{place}[lane]][lane] = {new}[lane]")
    else:
        code.write("store", array.name, new.text, str(place))


def by_lane(name: str, parameters: str, entry: str, dtype: np.dtype) -> str:
    """Define a C function that computes a vector one `lane` at a time."""
    result = c_type(dtype, True)
    signature = f"static NOINLINE {result} {name}({parameters})"
    code.unit().functions[signature] = f"{{ {result} each; UNROLLED EACH_LANE each[lane] = {entry}; return each; }}"
    return name


def c_function(function: Callable[..., Term], *, inline: bool = True) -> Callable[..., Term]:
    """`function` of terms, written once for each kind of arguments, and then called. Its result is like its first."""

    @functools.wraps(function)
    def call(*given: Term) -> Term:
        varies, dtype, functions = any(term.varies for term in given), given[0].dtype, code.unit().functions
        name = f"{function.__name__}_{c_type(dtype, varies)}"
        own = [Term(f"p{number}", term.dtype, varies) for number, term in enumerate(given)]
        parameters = ", ".join(f"{c_type(term.dtype, varies)} {term}" for term in own)
        signature = f"static {'inline' if inline else 'NOINLINE'} {c_type(dtype, varies)} {name}({parameters})"
        if signature not in functions:
            with code.inside(body := Block("function")):
                code.write("call", "", f"return {function(*own).spread(varies)}")
            functions[signature] = body
        return let(f"{name}({', '.join(term.spread(varies).text for term in given)})", dtype, varies)

    return call
