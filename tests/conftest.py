"""Compiling is most of the suite's time, so XLA optimises less here, and all processes share one fresh cache.

The manual's examples, the notebooks and the benchmarks run with XLA's usual settings.
"""

import os
import subprocess
import sys
import tempfile

QUICK = "--xla_backend_optimization_level=0 --xla_cpu_opt_preset=FAST_COMPILE"


def pytest_configure(config):
    if not hasattr(config, "workerinput"):
        folder = tempfile.TemporaryDirectory(prefix="jaxmet-tests-")
        config.add_cleanup(folder.cleanup)
        # Idle BLAS threads would spin on the other process's core.
        os.environ.update(JAX_COMPILATION_CACHE_DIR=folder.name, OPENBLAS_NUM_THREADS="1", MPLBACKEND="agg")
        # XLA aborts on a flag that it does not know, so try them in another process.
        trial = [sys.executable, "-c", "import jax; jax.numpy.ones(1)"]
        if subprocess.run(trial, env={**os.environ, "XLA_FLAGS": QUICK}, capture_output=True).returncode == 0:
            os.environ.setdefault("XLA_FLAGS", QUICK)

    import jax

    jax.config.update("jax_enable_x64", True)
