import os
import subprocess
import sys

import pytest

import jaxmet as jm

pytestmark = pytest.mark.quick

PROGRAM = """
import sys, jax, jaxmet as jm
assert jax.numpy.ones(1).dtype == "float32"  # importing changes nothing, and this compiles
jm.setup({})
assert jax.numpy.ones(3).dtype == "float64"
"""


@pytest.mark.parametrize(
    ("arguments", "folders"), [("", ["jaxmet"]), ("cache='mine'", ["mine"]), ("cache=False", [])]
)
def test_setup_turns_on_float64_and_a_cache(arguments, folders, tmp_path):
    environment = {key: value for key, value in os.environ.items() if not key.startswith("JAX")}
    environment["XDG_CACHE_HOME"] = str(tmp_path)
    command = [sys.executable, "-c", PROGRAM.format(arguments)]
    subprocess.run(command, env=environment, cwd=tmp_path, check=True)
    assert sorted({path.parent.name for path in tmp_path.glob("*/*-cache")}) == folders


def test_a_bad_cache_is_refused(tmp_path):
    (tmp_path / "file").touch()
    for cache, message in ((3, "True, False or a folder"), (tmp_path / "file", "Cannot use")):
        with pytest.raises(ValueError, match=message):
            jm.setup(cache=cache)


def test_a_truncated_entry_is_written_again(tmp_path):
    environment = {key: value for key, value in os.environ.items() if not key.startswith("JAX")}
    command = [sys.executable, "-W", "error", "-c", PROGRAM.format("cache='mine'")]
    subprocess.run(command, env=environment, cwd=tmp_path, check=True)
    entries = sorted(tmp_path.glob("mine/*-cache"))
    for path in entries:
        path.write_bytes(path.read_bytes()[:20])
    subprocess.run(command, env=environment, cwd=tmp_path, check=True)
    assert entries and min(path.stat().st_size for path in entries) > 20
