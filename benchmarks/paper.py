"""A cold `jaxmet paper`, beside another checkout's: `python benchmarks/paper.py FOLDER`."""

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
    checkouts = Path(__file__).parents[1], Path(sys.argv[1])
    ours, theirs = (once(partial(run, checkout)) for checkout in checkouts)
    print(f"{machine()}\n\n{ours:.0f} s, or {ours / theirs:.2f} of the other's {theirs:.0f} s")
