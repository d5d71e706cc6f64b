"""Run notebooks, and the `python` and `console` blocks of Markdown pages, in the current directory.

A page's Python blocks form one program. A `text` block must appear in what the blocks before it
printed. The examples in the docstrings of the public names run too.
"""

import doctest
import os
import re
import subprocess
import sys
from pathlib import Path

import jax
import nbclient
import nbformat
from nbclient.exceptions import CellExecutionError

import jaxmet as jm


def run_page(path: Path) -> None:
    blocks = re.findall(
        r"^```(\w+)\n(.*?)^```", path.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE
    )
    program = "\n".join(text for kind, text in blocks if kind == "python")
    printed = subprocess.check_output([sys.executable, "-c", program], encoding="utf-8")
    for kind, text in blocks:
        if kind == "console":
            printed += subprocess.check_output(
                ["bash", "-ec", re.sub(r"^\$ ", "", text, flags=re.MULTILINE)], encoding="utf-8"
            )
        if kind == "text" and text not in printed:
            raise AssertionError(f"{path.name} shows\n{text}but printed\n{printed}")


def run_notebook(path: Path) -> None:
    environment = {key: value for key, value in os.environ.items() if key != "MPLBACKEND"}
    nbclient.NotebookClient(nbformat.read(path, 4), timeout=900).execute(env=environment)


def failing_docstrings() -> list[str]:
    jm.setup()
    finder, runner = doctest.DocTestFinder(), doctest.DocTestRunner(verbose=False)
    scope = {"jm": jm, "jax": jax}
    tests = (test for name in jm.__all__ for test in finder.find(getattr(jm, name), globs=scope))
    return [test.name for test in tests if runner.run(test).failed]


if __name__ == "__main__":
    failed = failing_docstrings()
    for path in map(Path, sys.argv[1:]):
        print(path.name, flush=True)
        try:
            (run_notebook if path.suffix == ".ipynb" else run_page)(path)
        except (subprocess.CalledProcessError, CellExecutionError, AssertionError) as error:
            print(error, flush=True)
            failed.append(path.name)
    sys.exit(f"Failed: {', '.join(failed)}" if failed else 0)
