"""A cold `jaxmet paper`: `python benchmarks/paper.py [another checkout …]`."""

import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

from timing import machine, once


def run(checkout: Path) -> None:
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "jaxmet", "paper", folder]
        environment = {**os.environ, "JAX_COMPILATION_CACHE_DIR": "", "XDG_CACHE_HOME": folder}
        subprocess.run(command, cwd=checkout, env=environment, capture_output=True, check=True)


if __name__ == "__main__":
    ours = once(partial(run, Path(__file__).parents[1]))
    print(f"{machine()}\n\n{ours:.0f} s")
    for checkout in sys.argv[1:]:
        print(f"{ours / once(partial(run, Path(checkout))):.2f} of the time of {checkout}")
