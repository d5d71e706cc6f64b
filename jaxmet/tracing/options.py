"""Options that make XLA compile sooner."""

from functools import cache
from typing import Any

import jax

from jaxmet.tracing.threads import cores


@cache
def quick_options(optimised: bool, is_alone: bool) -> dict[str, Any]:
    """Return those of the options for quick compiling on a CPU that this XLA knows.

    Its older code generator, LLVM's first level and fewer modules together halve the
    wait, and the code is as fast. Without optimisation it compiles in a third of that time, and
    runs up to eight times slower. A program that `is_alone` may take all cores to compile, and
    gets the second level, which runs large grids a few percent faster.
    """
    if jax.default_backend() != "cpu":
        return {}
    level = "0" if not optimised else "2" if is_alone else "1"
    options: dict[str, Any] = {
        "xla_cpu_use_fusion_emitters": False,
        "xla_backend_optimization_level": level,
        "xla_cpu_parallel_codegen_split_count": cores() if is_alone else max(cores() // 2, 1),
    }
    return {name: value for name, value in options.items() if _is_accepted(name, value)}


@cache
def _is_accepted(name: str, value: Any) -> bool:
    try:
        jax.jit(lambda: None).lower().compile({name: value})
    except RuntimeError:
        return False
    return True
