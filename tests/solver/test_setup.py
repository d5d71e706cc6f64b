import os
import subprocess
import sys
from types import SimpleNamespace

import jax
import pytest

import jaxmet as jm
from jaxmet.tracing import cache

pytestmark = pytest.mark.quick

ENTRY = f"jit_f-{'0' * 64}-cache"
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
    for folder, message in ((3, "True, False or a folder"), (tmp_path / "file", "Cannot use")):
        with pytest.raises(ValueError, match=message):
            jm.setup(cache=folder)


@pytest.mark.thorough
def test_a_truncated_entry_is_written_again(tmp_path):
    environment = {key: value for key, value in os.environ.items() if not key.startswith("JAX")}
    command = [sys.executable, "-W", "error", "-c", PROGRAM.format("cache='mine'")]
    subprocess.run(command, env=environment, cwd=tmp_path, check=True)
    entries = sorted(tmp_path.glob("mine/*-cache"))
    for path in entries:
        path.write_bytes(path.read_bytes()[:20])
    subprocess.run(command, env=environment, cwd=tmp_path, check=True)
    assert entries and min(path.stat().st_size for path in entries) > 20


def test_trimming_includes_what_a_gpu_has_tuned(tmp_path):
    tuned = tmp_path / "xla_gpu_per_fusion_autotune_cache_dir/kernel.textproto"
    tuned.parent.mkdir()
    for age, path in enumerate([tmp_path / ENTRY, tuned]):
        path.write_bytes(bytes(100))
        os.utime(path, (1000 - age,) * 2)
    cache.prune(tmp_path, 150)
    assert (tmp_path / ENTRY).exists() and not tuned.exists()


def test_a_gpu_writes_nothing_into_a_read_only_folder(tmp_path, monkeypatch):
    def refuse(**_):
        raise PermissionError

    settings = {}
    monkeypatch.setattr(cache.tempfile, "TemporaryFile", refuse)
    monkeypatch.setattr(cache.jax.config, "update", settings.__setitem__)
    jm.setup(cache=tmp_path)
    assert settings["jax_persistent_cache_enable_xla_caches"] == "none"
    assert settings.keys() <= cache.jax.config.values.keys()


@pytest.mark.parametrize(
    "tidy",
    [
        lambda folder: jm.setup(cache=folder),
        lambda folder: cache.prune(folder, 0),
        lambda _: cache.absorb("Error reading persistent compilation cache entry for 'jit_f'"),
    ],
    ids=["setup", "trimming", "a damaged entry"],
)
def test_a_users_files_in_the_folder_are_left_alone(tidy, tmp_path, monkeypatch):
    config = SimpleNamespace(values={"jax_compilation_cache_dir": tmp_path}, update=lambda *_: None)
    monkeypatch.setattr(cache, "jax", SimpleNamespace(config=config))
    names = "results-cache", "jit_f-notes-cache", "checked", "xla_gpu_notes/timings.txt"
    theirs = [tmp_path / name for name in names]
    for path in (*theirs, tmp_path / ENTRY):
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(b"mine")
        os.utime(path, (1000, 1000))
    tidy(tmp_path)
    assert all(path.read_bytes() == b"mine" and path.stat().st_mtime == 1000 for path in theirs)
    assert not (tmp_path / ENTRY).exists()


@pytest.mark.parametrize(
    ("version", "given", "added"),
    [
        ("0.11.2", "--xla_dump_to=here", " --xla_cpu_multi_thread_eigen=false"),
        ("0.11.2", "--xla_cpu_multi_thread_eigen=true", ""),
        ("0.10.2", "--xla_dump_to=here", ""),
    ],
)
def test_only_the_version_whose_ffts_hang_gets_a_flag(monkeypatch, version, given, added):
    monkeypatch.setattr(jax, "__version__", version)
    monkeypatch.setenv("XLA_FLAGS", given)
    jm.setup(cache=False)
    assert os.environ["XLA_FLAGS"] == given + added
