"""Stages: functions of arrays that are compiled once, whatever is transformed around them."""

from collections.abc import Callable
from functools import cache, wraps
from typing import ParamSpec, TypeVar

import jax

from jaxmet.tracing.contexts import on_each_device
from jaxmet.tracing.eager import in_pieces, is_recorded
from jaxmet.tracing.options import quick_options
from jaxmet.tracing.pieces import STAGE_PREFIX

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
_LITTLE = 10_000  # numbers


def stage(
    function: Callable[Arguments, Result], work: Callable[..., int] | None = None
) -> Callable[Arguments, Result]:
    """Compile a function as `jax.jit` does, under a name by which a sweep can keep it.

    `work` takes the same arguments, and says how many numbers a plain call goes through.
    """

    @wraps(function)
    def named(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        return function(*arguments, **keywords)

    named.__name__ = STAGE_PREFIX + function.__name__.lstrip("_")
    nested = on_each_device(jax.jit(named))

    @cache
    def outermost(optimised: bool) -> Callable[Arguments, Result]:
        """Only a `jit` that nothing encloses may have options."""
        return jax.jit(named, compiler_options=quick_options(optimised, is_alone=True) or None)

    @wraps(function)
    def call(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        leaves = jax.tree.leaves((arguments, keywords))
        if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves) or is_recorded():
            return in_pieces(lambda: nested(*arguments, **keywords))
        is_little = work is not None and work(*arguments, **keywords) < _LITTLE
        return outermost(not is_little)(*arguments, **keywords)

    return call
