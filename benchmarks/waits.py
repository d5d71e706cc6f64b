"""The wait for a first answer, beside another checkout's: `python benchmarks/waits.py FOLDER`."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from timing import machine

PROGRAM = """
import time, jax, jaxmet as jm
jax.config.update("jax_enable_x64", True)
{setup}
noise, line = jm.TemperedStable(1.5, 0.01), jm.Interval(-1, 1)
pair, square = jm.Independent(noise, noise), jm.Box((-1, 1), (-1, 1))
for _ in range(20):
    start = time.perf_counter()
    {call}.block_until_ready()
    print(time.perf_counter() - start)
"""
CALLS = {
    "`Toeplitz`, 1D": "jm.mean_exit_time(jm.SDE(noise, lambda x: -x), line)(0.0)",
    "`Toeplitz`, 2D": "jm.mean_exit_time(jm.SDE(pair, lambda x, y: (-x, -y)), square)(0.0, 0.0)",
    "`Graded`": "jm.mean_exit_time(jm.SDE(noise, lambda x: -x), line, method=jm.Graded())(0.0)",
}


def waits(checkout: Path, call: str, setup: str = "") -> tuple[float, float]:
    """For the first call and for the quickest, in the better of two processes."""
    command = [sys.executable, "-c", PROGRAM.format(setup=setup, call=call)]
    environment = {**os.environ, "JAX_COMPILATION_CACHE_DIR": ""}
    outputs = [subprocess.check_output(command, cwd=checkout, env=environment) for _ in range(2)]
    runs = [list(map(float, output.split())) for output in outputs]
    return min(run[0] for run in runs), min(map(min, runs))


if __name__ == "__main__":
    here, other = Path(__file__).parent.parent, Path(sys.argv[1])
    print(f"{machine()}\n")
    print("| plain call | first, s | ratio | ratio after `setup()` | later, ms | theirs |")
    print("|---|---|---|---|---|---|")
    for name, call in CALLS.items():
        (first, later), (unit, their_later) = waits(here, call), waits(other, call)
        with tempfile.TemporaryDirectory() as folder:
            cached, _ = waits(here, call, f"jm.setup(cache={folder!r})")
        figures = first, first / unit, cached / unit, 1e3 * later, 1e3 * their_later
        print(f"| {name} | {' | '.join(f'{figure:.3g}' for figure in figures)} |", flush=True)
