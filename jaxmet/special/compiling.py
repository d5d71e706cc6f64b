"""Quicker compiling for plain calls, where the wait for the first answer is what a user feels."""

from collections.abc import Callable
from functools import cache, wraps
from typing import ParamSpec, TypeVar

import jax

from jaxmet.special.arrays import is_traced
from jaxmet.special.contexts import on_each_device

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
_LITTLE = 10_000  # numbers


@cache
def quick_options(optimised: bool = True) -> dict[str, str | bool]:
    """XLA's older CPU code generator compiles a quarter faster. An unknown option is left out.

    Without optimisation, code compiles in half the time and runs at half the speed.
    """
    options: dict[str, str | bool] = {"xla_cpu_use_fusion_emitters": False}
    if not optimised and jax.default_backend() == "cpu":
        options["xla_backend_optimization_level"] = "0"
    return {name: value for name, value in options.items() if _is_accepted(name, value)}


@cache
def _is_accepted(name: str, value: str | bool) -> bool:
    try:
        jax.jit(lambda: None).lower().compile({name: value})
    except RuntimeError:
        return False
    return True


def stage(
    function: Callable[Arguments, Result], work: Callable[..., int] | None = None
) -> Callable[Arguments, Result]:
    """`jax.jit`, with `quick_options` if nothing is traced: only an outermost one has options.

    `work` takes the same arguments, and says how many numbers the call goes through.
    """

    @cache
    def compiled(outermost: bool, optimised: bool) -> Callable[..., Result]:
        options = quick_options(optimised) if outermost else {}
        return on_each_device(jax.jit(function, compiler_options=options or None))

    @wraps(function)
    def call(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        outermost = not is_traced((arguments, keywords, jax.device_put(0.0)))
        is_little = outermost and work is not None and work(*arguments, **keywords) < _LITTLE
        return compiled(outermost, not is_little)(*arguments, **keywords)

    return call
