"""Make stages: functions of arrays that are compiled once, whatever is transformed around them."""

from collections.abc import Callable, Sequence
from functools import cache, partial, wraps
from typing import ParamSpec, TypeVar

import jax
import numpy as np

from jaxmet.tracing.contexts import on_each_device
from jaxmet.tracing.eager import in_pieces, is_recorded, local_device
from jaxmet.tracing.pieces import STAGE_PREFIX
from jaxmet.tracing.resources import may_optimise, quick_options
from jaxmet.tracing.values import as_numpy, is_traced

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
_LITTLE = 10_000  # numbers


def stage(
    function: Callable[Arguments, Result],
    work: Callable[..., int] | None = None,
    static: Sequence[str] = (),
) -> Callable[Arguments, Result]:
    """Compile a function as `jax.jit` does, under a name by which a sweep can keep it.

    `work` takes the same arguments, and says how many numbers a plain call goes through. The
    arguments that `static` names are hashable settings, and each of their values compiles anew.
    """

    @wraps(function)
    def named(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        return function(*arguments, **keywords)

    named.__name__ = STAGE_PREFIX + function.__name__.lstrip("_")
    jit = partial(jax.jit, named, static_argnames=static)
    nested = on_each_device(jit())

    @cache
    def outermost(device: jax.Device, optimised: bool) -> Callable[Arguments, Result]:
        """Return the `jit` with compiler options, which only an outermost one may have."""
        return jit(compiler_options=quick_options(device, optimised, is_alone=True) or None)

    @wraps(function)
    def call(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        leaves = jax.tree.leaves((arguments, keywords))
        if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves) or is_recorded():
            return in_pieces(lambda: nested(*arguments, **keywords))
        is_little = work is not None and work(*arguments, **keywords) < _LITTLE
        return outermost(local_device(), may_optimise() and not is_little)(*arguments, **keywords)

    return call


def jit_if_traced(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Run a function in NumPy if its arguments are concrete, and else as a `stage`.

    It must be written with `array_module`. Assembly is hundreds of small operations, which take
    seconds to compile and a moment to run.
    """
    compiled = stage(function)

    @wraps(function)
    def call(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        if is_traced((arguments, keywords)):
            return compiled(*arguments, **keywords)
        with np.errstate(all="ignore"):  # branches that `where` discards may overflow
            return function(*as_numpy(arguments), **keywords)

    return call
