"""Run the examples in the docstrings of the public names."""

import doctest
import sys

import jax

import jaxmet as jm

jm.setup()
finder, runner = doctest.DocTestFinder(), doctest.DocTestRunner(verbose=False)
scope = {"jm": jm, "jax": jax}
tests = (test for name in jm.__all__ for test in finder.find(getattr(jm, name), globs=scope))
failures = sum(runner.run(test).failed for test in tests)
sys.exit(failures > 0)
