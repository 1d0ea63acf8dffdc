"""Loops and branches. A loop runs while any lane is active, and a branch runs if any lane takes it."""

import contextlib
from collections.abc import Callable, Sequence
from itertools import compress

from jonc._kernels import code
from jonc._kernels.jaxprs import bodies, entry_type, fixed_results, needed_for, while_parts
from jonc._kernels.terms import Term, assign, counting, in_any_lane, literal, load, snapshot, store, variable, where
from jonc._kernels.values import (
    Type,
    Value,
    allocate,
    computed,
    copied,
    fill,
    flat,
    in_memory,
    indices,
    long_axes,
    overwrite,
    ready,
    stored,
    tabulated,
)
from jonc._xla.mapping import MAP
from jonc._xla.programs import Operation, Program, scan_parts

Run = Callable[[Program, Sequence[Value]], list[Value]]


class Slot:
    """A value that changes: variables if it is short, and else an array."""

    def __init__(self, type: Type, first: Value | None = None) -> None:
        self.type, self.array, self.variables = type, None, {}
        if long_axes(type.shape):
            self.array = allocate(type) if first is None else copied(first, type.varies)
        else:
            zero = literal(0, type.dtype)
            self.variables = {
                k: variable(zero if first is None else first[k], type.varies) for k in indices(type.shape)
            }

    def read(self) -> Value:
        """Its value from here until it is next written."""
        return in_memory(self.array, self.type.shape) if self.array else tabulated(self.type, self.variables)

    def write(self, new: Value, mask: Term | None) -> None:
        for index, old in self.variables.items():
            assign(old, new[index] if mask is None else where(mask, new[index], old))
        if self.array and mask is None:
            overwrite(self.array, new)
        elif self.array and mask is not None:
            for index in indices(new.shape):
                place = flat(index, new.shape)
                store(self.array, place, where(mask, new[index], load(self.array, place, name=snapshot)))


def advance(carry: list[Slot], new: Sequence[Value], mask: Term | None = None) -> None:
    """Every new value is computed before any slot is written, since it may read them all."""
    changing = {term.text for slot in carry for term in slot.variables.values()} | {slot.array for slot in carry}

    def apart(value: Value) -> Value:
        if long_axes(value.shape):
            return in_memory(copied(value, value.varies), value.shape) if stored(value) in changing else value
        terms = {index: value[index] for index in indices(value.shape)}
        terms |= {k: snapshot(x.text, x.dtype, x.varies) for k, x in terms.items() if x.text in changing}
        return tabulated(value.type, terms)

    for slot, value in zip(carry, list(map(apart, new)), strict=True):
        slot.write(value, mask)


def _row(rows: Value, place: Term) -> Value:
    row = Value(rows.type._replace(shape=rows.shape[1:]), lambda index: rows[(place, *index)], ready=rows.ready)
    row.depth = rows.depth + 1
    return row if long_axes(row.shape) else computed(row)


def _record(records: Sequence[Value], place: Term, rows: Sequence[Value]) -> None:
    for record, row in zip(records, rows, strict=True):
        fill(stored(record), record.shape, row, lambda index: (place, *index))


def _scan(run: Run, operation: Operation, types: list[Type], operands: list[Value]) -> list[Value]:
    (constants, first, rows), (body,) = scan_parts(operation, operands), bodies(operation)
    length, reverse = operation.equation.params["length"], operation.equation.params["reverse"]
    constants, carry = list(map(ready, constants)), list(map(Slot, types, first))
    records = [in_memory(allocate(type), type.shape) for type in types[len(carry) :]]
    if length:
        with counting(length) as turn:
            place = length - 1 - turn if reverse else turn
            results = run(body, [*constants, *(slot.read() for slot in carry), *(_row(x, place) for x in rows)])
            _record(records, place, results[len(carry) :])
            advance(carry, results[: len(carry)])
    return [slot.read() for slot in carry] + records


def _map(run: Run, operation: Operation, types: list[Type], operands: list[Value]) -> list[Value]:
    mapped, (body,) = operation.equation.params["mapped"], bodies(operation)
    operands = [x if own else ready(x) for x, own in zip(operands, mapped, strict=True)]
    length, root = operands[mapped.index(True)].shape[0], code.unit().root

    def each_row(body: Program, types: list[Type], operands: list[Value], mapped: Sequence[bool]) -> list[Value]:
        records = [in_memory(allocate(type), type.shape) for type in types]
        with counting(length) as place:
            row = [_row(x, place) if own else x for x, own in zip(operands, mapped, strict=True)]
            _record(records, place, run(body, row))
        return records

    if not length:
        return [in_memory(allocate(type), type.shape) for type in types]
    # What comes from fixed rows alone, such as the bank's, is put in a table once, before any trial runs.
    fixed = [x.home is root for x in operands]
    if code.unit().here is root or not (tabled := fixed_results(body, fixed, mapped)):
        return each_row(body, types, operands, mapped)
    with code.inside(root):
        early = needed_for(tabled, body)._replace(inputs=list(compress(body.inputs, fixed)))
        table_types = [Type((length, *x.shape), entry_type(x.dtype), False) for x in tabled]
        tables = each_row(early, table_types, [*compress(operands, fixed)], [*compress(mapped, fixed)])
    return each_row(needed_for(body.outputs, body, tabled), types, operands + tables, mapped + (True,) * len(tables))


def _active(condition: Term) -> Term:
    """The lanes in which `condition` holds, of those that are active. What the rest hold must not keep a loop going."""
    mask = code.unit().here.mask
    return condition & mask if condition.varies and mask is not None else condition


def _while(run: Run, operation: Operation, types: list[Type], operands: list[Value]) -> list[Value]:
    (tested, constants, first), (test, body) = while_parts(operation, operands), bodies(operation)
    tested, constants, carry = list(map(ready, tested)), list(map(ready, constants)), list(map(Slot, types, first))
    with code.block("while", "for (;;)") as loop:
        now = [slot.read() for slot in carry]
        going = _active(run(test, tested + now)[0][()])
        code.write("exit", "", f"!{in_any_lane(going)}")
        if going.varies:
            loop.mask = going = snapshot(going.text, going.dtype, True)
        advance(carry, run(body, constants + now), going if going.varies else None)
    return [slot.read() for slot in carry]


def _cond(run: Run, operation: Operation, types: list[Type], operands: list[Value]) -> list[Value]:
    which, operands, branches = operands[0][()], operands[1:], bodies(operation)
    if which.constant is not None:
        return run(branches[which.constant], operands)
    operands, results = list(map(ready, operands)), list(map(Slot, types))
    taken = [_active(which.equals(number)) for number in range(len(branches))]
    with contextlib.nullcontext() if which.varies else code.block("choice"):
        for number, (branch, mask) in enumerate(zip(branches, taken, strict=True)):
            head = f"if ({in_any_lane(mask)})"
            if number and not which.varies:
                head = "else" if number == len(branches) - 1 else f"else {head}"
            with code.block("if", head) as arm:
                arm.mask = mask if which.varies else arm.mask
                for slot, value in zip(results, run(branch, operands), strict=True):
                    slot.write(value, mask if which.varies else None)
    return [slot.read() for slot in results]


CONTROL = {"scan": _scan, MAP.name: _map, "while": _while, "cond": _cond}
