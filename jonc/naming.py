"""Matching the names that users type."""

import difflib
import inspect
import unicodedata
from collections.abc import Callable, Iterable, Mapping
from typing import Any


def plain(name: str) -> str:
    """`name` without the differences that a reader would not see, or would not mind."""
    if not name.isascii():
        name = "".join(letter for letter in unicodedata.normalize("NFKC", name) if unicodedata.category(letter) != "Cf")
    return " ".join(name.casefold().split())


def match(what: str, name: str, known: Iterable[str]) -> str:
    """The one of `known` that `name` stands for, in any letter case. An unknown name gets a suggestion."""
    known = list(known)
    found = [other for other in known if other == name] or [other for other in known if plain(other) == plain(name)]
    if len(found) == 1:
        return found[0]
    if found:
        raise ValueError(f"The {what} {name!r} is ambiguous: it matches {', '.join(map(repr, found))}.")
    spellings = {plain(other): other for other in known}
    close = difflib.get_close_matches(plain(name), spellings, n=1)
    choices = ", ".join(map(repr, known[:30])) + (", ..." if len(known) > 30 else "")
    hint = f"Did you mean {spellings[close[0]]!r}?" if close else f"The choices are: {choices or 'none'}."
    raise ValueError(f"There is no {what} {name!r}. {hint}")


def matched_keys(table: Mapping[str, Any], known: Iterable[str]) -> dict[str, Any]:
    known = list(known)
    matched = {match("key", key, known): value for key, value in table.items()}
    if len(matched) < len(table):
        raise ValueError(f"A key is given twice, in different letter case, among {list(table)}.")
    return matched


def arguments_for(function: Callable, table: Mapping[str, Any], *, supplied: Iterable[str] = ()) -> dict[str, Any]:
    """`table` as keyword arguments of `function`, apart from those that are `supplied` otherwise."""
    parameters = {name: p for name, p in inspect.signature(function).parameters.items() if name not in supplied}
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
        return dict(table)
    arguments = matched_keys(table, parameters)
    for name, parameter in parameters.items():
        if name not in arguments and parameter.default is parameter.empty:
            raise ValueError(f"The key {name!r} is missing.")
    return arguments
