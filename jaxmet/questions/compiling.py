"""Quicker compiling for plain calls, where the wait for the first answer is what a user feels."""

from collections.abc import Callable
from functools import cache, wraps
from typing import Any

import jax


@cache
def quick_options() -> dict[str, Any]:
    """XLA's older CPU code generator compiles these programs a quarter faster. Empty where it is unknown."""
    options: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}
    try:
        jax.jit(lambda: None).lower().compile(options)
    except RuntimeError:
        return {}
    return options


def stage(*static_argnames: str) -> Callable[[Callable[..., Any]], Any]:
    """`jax.jit`, with `quick_options` unless an argument is traced: only an outermost `jit` may have options."""

    def decorate(function: Callable[..., Any]) -> Any:
        @cache
        def compiled(outermost: bool) -> Callable[..., Any]:
            options = quick_options() if outermost else {}
            return jax.jit(function, static_argnames=static_argnames, compiler_options=options or None)

        @wraps(function)
        def call(*arguments: Any) -> Any:
            traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(arguments))
            return compiled(not traced)(*arguments)

        return call

    return decorate
