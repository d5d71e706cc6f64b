"""Options that make XLA compile sooner."""

from functools import cache

import jax


@cache
def quick_options(optimised: bool = True) -> dict[str, str | bool]:
    """Return those of the options for quick compiling that this XLA knows.

    Its older CPU code generator compiles a third faster. Without optimisation, code compiles in
    half the time and runs at a fifth of the speed.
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
