"""The values that each leaf of a controller may take, as its fields declare with `metadata={"domain": ...}`."""

from collections.abc import Iterator
from typing import Any

import jax
from jaxtyping import PyTree


def domains(tree: PyTree) -> list[str | None]:
    """For each leaf, "positive", "fraction", "gain", "fixed" or None. All that lies in a fixed field is fixed."""
    return [domain for _, domain in owners(tree)]


def owners(node: Any, owner: Any = None, domain: str | None = None) -> Iterator[tuple[Any, str | None]]:
    """For each leaf, the node that holds it, and its domain."""
    fields = getattr(node, "__dataclass_fields__", {})
    for path, child in jax.tree.leaves_with_path(node, is_leaf=lambda child: child is not node):
        if not path:
            yield owner, domain
            continue
        field = fields.get(getattr(path[0], "name", None))
        yield from owners(child, node, "fixed" if domain == "fixed" else field and field.metadata.get("domain"))
