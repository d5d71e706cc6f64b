"""Compiling is most of the suite's time, so XLA optimises less here, and all processes share one
fresh cache.

The manual's examples, the notebooks and the benchmarks run with XLA's usual settings.
"""

import os
import subprocess
import sys
import tempfile

import pytest

PLAIN = "--xla_backend_optimization_level=0"
QUICK = PLAIN + " --xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"


def pytest_configure(config):
    if not hasattr(config, "workerinput"):
        folder = tempfile.TemporaryDirectory(prefix="jaxmet-tests-")
        config.add_cleanup(folder.cleanup)
        # Idle BLAS threads would spin on the other process's core.
        os.environ.update(
            JAX_COMPILATION_CACHE_DIR=folder.name, OPENBLAS_NUM_THREADS="1", MPLBACKEND="agg"
        )
        # XLA aborts on a flag that it does not know, so try them in another process.
        trial = [sys.executable, "-c", "import jax; jax.numpy.ones(1)"]
        known = (
            subprocess.run(
                trial, env={**os.environ, "XLA_FLAGS": QUICK}, capture_output=True
            ).returncode
            == 0
        )
        os.environ.setdefault("XLA_FLAGS", QUICK if known else PLAIN)

    import jax

    jax.config.update("jax_enable_x64", True)


@pytest.fixture
def jaxmet(capsys, tmp_path, monkeypatch):
    """Runs a command line in an empty folder, and gives its status, output and errors."""
    from jaxmet.cli import run

    monkeypatch.chdir(tmp_path)

    def command(line):
        try:
            status = run(line.split()) or 0
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return command
