"""Make frozen dataclasses into pytrees: numbers are leaves, and names and functions are static."""

from collections.abc import Callable, Iterable
from dataclasses import MISSING, dataclass, field, fields
from functools import partial
from typing import Any, TypeVar, cast, dataclass_transform, overload

import jax
from jax.tree_util import GetAttrKey

Class = TypeVar("Class", bound=type)
Value = TypeVar("Value")
Static = tuple[tuple[str, object], ...]  # the names and values of the fields that are no leaves


def static(default: Value = MISSING) -> Value:  # type: ignore[assignment]
    """Declare a field that is never a leaf, such as a size or a name."""
    return cast(Value, field(default=default, metadata={"static": True}))


@overload
def pytree(cls: Class, /) -> Class: ...
@overload
def pytree(**options: bool) -> Callable[[Class], Class]: ...
@dataclass_transform(frozen_default=True, field_specifiers=(static, field))
def pytree(cls: Any = None, /, **options: bool) -> Any:
    """Make a class a frozen dataclass with these options, and register it as a pytree.

    Unlike `register_dataclass`, this lets one field hold a number or a function, and unflattens
    without calling `__init__`, which may therefore take `*args`. A class may define `_as_child` to
    change its fields' values on the way out.
    """
    if cls is None:
        return partial(pytree, **options)
    cls = dataclass(frozen=True, **options)(cls)
    as_child = getattr(cls, "_as_child", None)
    names = [entry.name for entry in fields(cls)]
    fixed = {entry.name for entry in fields(cls) if entry.metadata.get("static")}
    varying = [name for name in names if name not in fixed]

    def flatten(node: object) -> tuple[list[object], Static]:
        """Return the children, and as static data the static fields and the functions."""
        children, meta, values = [], [], node.__dict__
        for name in names:
            value = values[name]
            if name in fixed or (callable(value) and jax.tree_util.all_leaves([value])):
                meta.append((name, value))
            else:
                children.append(value)
        return children if as_child is None else list(map(as_child, children)), tuple(meta)

    def with_keys(node: object) -> tuple[list[tuple[GetAttrKey, object]], Static]:
        children, meta = flatten(node)
        keys = [GetAttrKey(name) for name in names if name not in dict(meta)]
        return list(zip(keys, children)), meta

    def unflatten(meta: Static, children: Iterable[object]) -> object:
        """Rebuild the object from those, without calling `__init__`."""
        node = object.__new__(cast(type[object], cls))
        values = node.__dict__
        values.update(meta)
        has_function = len(meta) > len(fixed)
        keys = [name for name in names if name not in values] if has_function else varying
        values.update(zip(keys, children))
        return node

    jax.tree_util.register_pytree_with_keys(cls, with_keys, unflatten, flatten)
    return cls
