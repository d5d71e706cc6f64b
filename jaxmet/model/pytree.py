"""Frozen dataclasses as pytrees whose numbers are leaves and whose names and functions are static."""

from dataclasses import field, fields
from typing import Any, TypeVar

import jax

T = TypeVar("T", bound=type)


def static(**options: Any) -> Any:
    """A field that is never a leaf: a size or a name."""
    return field(metadata={"static": True}, **options)


def _is_plain_function(value: object) -> bool:
    return callable(value) and jax.tree_util.all_leaves([value])


def pytree(cls: T) -> T:
    """Register a dataclass.

    Unlike `register_dataclass`, this lets one field hold a number or a function, and unflattens without
    calling `__init__`, which may therefore take `*args`.
    """
    names = [f.name for f in fields(cls)]
    fixed = {f.name for f in fields(cls) if f.metadata.get("static")}

    def flatten(node: Any) -> tuple[list[Any], tuple[Any, ...]]:
        values = {name: getattr(node, name) for name in names}
        meta = {k: v for k, v in values.items() if k in fixed or _is_plain_function(v)}
        return [(jax.tree_util.GetAttrKey(k), v) for k, v in values.items() if k not in meta], (*meta.items(),)

    def unflatten(meta: tuple[Any, ...], children: Any) -> Any:
        node: Any = object.__new__(cls)
        vars(node).update(meta)
        vars(node).update(zip([name for name in names if name not in vars(node)], children))
        return node

    jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)
    return cls
