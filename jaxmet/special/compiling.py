"""Quicker compiling for plain calls, where the wait for the first answer is what a user feels."""

from collections.abc import Callable
from functools import cache, wraps
from typing import ParamSpec, TypeVar

import jax

from jaxmet.special.arrays import is_traced

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


@cache
def quick_options() -> dict[str, str | bool]:
    """XLA's older CPU code generator compiles a quarter faster. Empty where it is unknown."""
    options: dict[str, str | bool] = {"xla_cpu_use_fusion_emitters": False}
    try:
        jax.jit(lambda: None).lower().compile(options)
    except RuntimeError:
        return {}
    return options


def stage(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """`jax.jit`, with `quick_options` if nothing is traced: only an outermost one has options."""

    @cache
    def compiled(outermost: bool) -> Callable[..., Result]:
        options = quick_options() if outermost else {}
        return jax.jit(function, compiler_options=options or None)

    @wraps(function)
    def call(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        return compiled(not is_traced((arguments, keywords, jax.device_put(0.0))))(
            *arguments, **keywords
        )

    return call
