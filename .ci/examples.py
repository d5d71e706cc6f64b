"""Run notebooks, scripts, and the `python` and `console` blocks of Markdown pages, two at a time.

A page's Python blocks form one program. A `text` block must appear in what the blocks before it
printed.
"""

import os
import re
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import nbclient
import nbformat
from nbclient.exceptions import CellExecutionError

# jaxmet's own stages use these. Here they also shorten the wait for an example's own programs.
QUICKER_COMPILING = "--xla_backend_optimization_level=1 --xla_cpu_use_fusion_emitters=false"


def run_page(path: Path, folder: str) -> None:
    blocks = re.findall(
        r"^```(\w+)\n(.*?)^```", path.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE
    )
    program = "\n".join(text for kind, text in blocks if kind == "python")
    printed = subprocess.check_output([sys.executable, "-c", program], encoding="utf-8", cwd=folder)
    for kind, text in blocks:
        if kind == "console":
            printed += subprocess.check_output(
                ["bash", "-ec", re.sub(r"^\$ ", "", text, flags=re.MULTILINE)],
                encoding="utf-8",
                cwd=folder,
            )
        if kind == "text" and text not in printed:
            raise AssertionError(f"{path.name} shows\n{text}but printed\n{printed}")


def run_notebook(path: Path, folder: str) -> None:
    environment = {key: value for key, value in os.environ.items() if key != "MPLBACKEND"}
    nbclient.NotebookClient(nbformat.read(path, 4), timeout=1800).execute(
        env=environment, cwd=folder
    )


def run_script(path: Path, folder: str) -> None:
    subprocess.check_call([sys.executable, path], cwd=folder)


RUNNERS = {".md": run_page, ".ipynb": run_notebook, ".py": run_script}


def fails(path: Path) -> bool:
    """Run one file in an empty folder, and say how that went."""
    start, failure = time.perf_counter(), None
    try:
        with tempfile.TemporaryDirectory() as folder:
            RUNNERS[path.suffix](path, folder)
    except (subprocess.CalledProcessError, CellExecutionError, AssertionError) as error:
        failure = error
    print(f"{path.name}, {time.perf_counter() - start:.0f} s: {failure or 'passed'}", flush=True)
    return failure is not None


if __name__ == "__main__":
    os.environ.update(OPENBLAS_NUM_THREADS="1", PJRT_NPROC="1")  # each file has one core
    os.environ.update(XLA_FLAGS=QUICKER_COMPILING)
    paths = [Path(name).resolve() for name in sys.argv[1:]]
    with ThreadPoolExecutor(2) as pool:
        failed = [path.name for path, bad in zip(paths, pool.map(fails, paths)) if bad]
    sys.exit(f"Failed: {', '.join(failed)}" if failed else 0)
