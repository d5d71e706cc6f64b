"""How many points go into a batch. There are few sizes, since each one is compiled."""

from collections.abc import Sequence

import jax
import numpy as np

from jaxmet.tracing.jaxprs import body_of, cost_of
from jaxmet.tracing.pieces import is_stage
from jaxmet.tracing.programs import Program

_CPU_NUMBERS = 750_000  # in a batch's largest array, so that it stays in the cache
_LIVE_ARRAYS = 32  # of the largest one's size, that a solve is taken to hold at once
_ASSUMED_BYTES = 2**33  # of a device that does not tell, and of each one in a cluster
_MOST_POINTS = 4096  # on one device
_MOST_CPU_SOLVES = 16  # a larger batch gains little, and a short sweep pays for its padding
_LEAST_ACCELERATED = 64  # fewer solves leave an accelerator idle
_LEAST_SHARE = 0.01  # of the work; in a simulation the stages have far less


def _free_bytes(devices: Sequence[jax.Device]) -> int:
    """On the fullest device. Hosts must agree on a batch's size, so there only the limit counts."""
    free = []
    for device in (own for own in devices if own.process_index == jax.process_index()):
        statistics = device.memory_stats() or {}
        used = statistics.get("bytes_in_use", 0) if jax.process_count() == 1 else 0
        free.append(statistics.get("bytes_limit", _ASSUMED_BYTES) - used)
    return min(free)


def _is_mostly_stages(program: Program) -> bool:
    """Return whether a new batch size would cost more in compiling than padding does in work."""
    stages = filter(is_stage, program.jaxpr.eqns)
    in_stages = sum(cost_of(body_of(call).jaxpr).numbers for call in stages)
    return in_stages > _LEAST_SHARE * cost_of(program.jaxpr).numbers


def batch_size_for(program: Program, points: int, devices: Sequence[jax.Device]) -> int:
    """Return the points in a batch, on all devices together.

    For solves on a CPU it does not depend on how many points there are.
    """
    on_cpu, solves = devices[0].platform == "cpu", _is_mostly_stages(program)
    numbers = _CPU_NUMBERS if on_cpu else _free_bytes(devices) // (8 * _LIVE_ARRAYS)
    fitting = 2 ** int(np.log2(max(numbers // cost_of(program.jaxpr).largest_array, 1)))
    doublings = int(np.ceil(np.log2(max(points / len(devices), 1))))
    if not solves:
        wanted = 2**doublings
    elif on_cpu:
        wanted = _MOST_CPU_SOLVES
    else:
        wanted = max(8 ** -(-doublings // 3), _LEAST_ACCELERATED)
    return len(devices) * min(wanted, fitting, _MOST_POINTS)
