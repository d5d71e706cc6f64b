"""Compiling is most of the suite's time, so XLA optimises less here, and all processes share one
fresh cache.

The manual's examples, the notebooks and the benchmarks run optimised code.
"""

import gc
import os
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path

import pytest

PLAIN = "--xla_backend_optimization_level=1"
# Without all of its simplifying passes, XLA crashes on random numbers. These can go.
SPARE_PASSES = (
    "cpu-parallel-task-assigner",
    "dynamic-dimension-simplifier",
    "gemv-rewriter",
    "reshape-mover",
    "simplify-while-loops",
    "topk-rewriter",
    "tree_reduction_rewriter",
    "while-loop-constant-sinking",
    "while-loop-invariant-code-motion",
    *(f"float-normalization-f8e{kind}" for kind in ("4m3", "4m3fn", "4m3fnuz", "4m3b11fnuz")),
    *(f"float-normalization-f8e{kind}" for kind in ("3m4", "5m2", "5m2fnuz", "8m0fnu")),
)
QUICK = (
    f"{PLAIN} --xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1 "
    f"--xla_disable_hlo_passes={','.join(SPARE_PASSES)}"
)
MOST_MAPS = 40_000  # at the start of a file; the usual limit is 65530
ENVIRONMENT = {
    "JAX_DISABLE_MOST_OPTIMIZATIONS": "1",
    "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0.2",
    "MPLBACKEND": "agg",
    "OPENBLAS_NUM_THREADS": "1",  # idle threads would spin on the other process's core
    "PJRT_NPROC": "1",  # so would XLA's
}

# The files of one group compile many of the same stages, so one process runs them all.
GROUPS = {
    "commands": "asking checked cli fit_command paper pieces released sweep sweeping",
    "forcing": "forced_paths forcing moving_walls time_in_formulas",
    "interval": "between_nodes brownian_limit defaults exteriors functions interval "
    "laws_by_name other_laws questions tolerance",
    "unbounded": "degenerate_walls densities far growth payoffs unbounded",
}
GROUP_OF = {f"test_{name}": group for group, names in GROUPS.items() for name in names.split()}


def xla_knows(flags):
    """XLA aborts on a flag that it does not know, so they are tried in another process."""
    trial = [sys.executable, "-c", "import jax; jax.numpy.ones(1)"]
    finished = subprocess.run(trial, env={**os.environ, "XLA_FLAGS": flags}, capture_output=True)
    return finished.returncode == 0


def pytest_configure(config):
    if not hasattr(config, "workerinput"):
        folder = tempfile.TemporaryDirectory(prefix="jaxmet-tests-")
        config.add_cleanup(folder.cleanup)
        os.environ.update(ENVIRONMENT, JAX_COMPILATION_CACHE_DIR=folder.name)
        os.environ.setdefault("XLA_FLAGS", QUICK if xla_knows(QUICK) else PLAIN)

    import jax

    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_traceback_in_locations_limit", 0)
    gc.set_threshold(200_000, 50, 50)  # tracing makes millions of objects that stay


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """For `--dist loadgroup`. Any other file is a group by itself."""
    for item in items:
        item.add_marker(pytest.mark.xdist_group(GROUP_OF.get(item.path.stem, item.path.stem)))


@pytest.fixture(autouse=True, scope="session")
def unoptimised_stages():
    from support import leave_stages_unoptimised

    leave_stages_unoptimised()


@pytest.fixture(autouse=True, scope="session")
def unexported_stages():
    """Storing a stage's lowered text pays only in a later process."""
    from jaxmet.tracing import executables

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(executables, "entry_for", lambda *_: None)
        yield


@contextmanager
def optimising():
    import jax

    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", False)
    try:
        yield
    finally:
        jax.config.update("jax_disable_most_optimizations", before)


@pytest.fixture
def optimised():
    """For a test that spends its time on running, and not on compiling."""
    with optimising():
        yield


@pytest.fixture(autouse=True, scope="session")
def optimised_paths():
    from jaxmet.simulation import paths

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(paths, "_run", optimising()(paths._run))
        yield


@pytest.fixture(autouse=True, scope="module")
def leave_room_for_programs():
    """A compiled program holds up to thousands of memory maps, and XLA aborts at Linux's limit."""
    import jax

    from jaxmet.tracing.eager import forget_programs

    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > MOST_MAPS:
        jax.clear_caches()
        forget_programs()
        gc.collect()


@pytest.fixture(autouse=True)
def close_figures():
    """A curve goes onto pyplot's current axes, which an earlier test may have filled."""
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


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
