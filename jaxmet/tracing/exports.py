"""Keep lowered stages beside JAX's compile cache, so that a new process need not lower them again.

JAX finds a compiled program by its lowered text. Batching and lowering a stage to get that text
would take as long as all the rest of a first call.
"""

import os
import zlib
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache
from hashlib import blake2b
from importlib.metadata import version
from pathlib import Path
from tempfile import NamedTemporaryFile
from typing import Any, NamedTuple

import jax
from jax import export


class Batched(NamedTuple):
    """This function returns its batched outputs, and then the shared ones."""

    function: Callable[..., Any]
    is_batched: list[bool]  # for each output; it is filled when the function is traced


@cache
def _software() -> list[object]:
    """Return the package's source and JAX's version, on which the lowered text depends."""
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    return [
        blake2b(b"".join(map(Path.read_bytes, sources))).digest(),
        *map(version, ("jax", "jaxlib")),
    ]


def entry_for(name: str, digest: str | None, *settings: object) -> Path | None:
    """Return the file for a stage with this digest and these settings; None without a cache."""
    options = jax.config.values
    folder = options["jax_enable_compilation_cache"] and options["jax_compilation_cache_dir"]
    if not folder or digest is None or not os.path.isdir(folder):
        return None
    if options["jax_compilation_cache_max_size"] != -1:  # JAX then expects to own every entry
        return None
    relevant = sorted(item for item in options.items() if "cache" not in item[0])
    key = blake2b(repr([_software(), relevant, digest, settings]).encode(), digest_size=32)
    return Path(folder) / f"lowered_{name}-{key.hexdigest()}-cache"


def _write(path: Path, content: bytes) -> None:
    """Write an entry in one step, if the folder allows it."""
    with suppress(OSError):
        # Named as an entry, a draft that a killed process leaves behind is removed like one.
        with NamedTemporaryFile(dir=path.parent, suffix=f"-{path.name}", delete=False) as draft:
            draft.write(zlib.compress(content, 1))
        os.chmod(draft.name, 0o644)
        os.replace(draft.name, path)


def through_disk(path: Path, batched: Batched, shapes: Sequence[Any]) -> Batched:
    """Return the function as its entry holds it. A missing or damaged entry is written first."""
    with suppress(OSError, zlib.error):
        flags, _, content = zlib.decompress(path.read_bytes()).partition(b"\n")
        return Batched(export.deserialize(bytearray(content)).call, [bool(flag) for flag in flags])
    try:
        exported = export.export(jax.jit(batched.function))(*shapes)
    except ValueError:  # it calls a routine that JAX does not export
        return batched
    _write(path, bytes(batched.is_batched) + b"\n" + exported.serialize())
    return batched._replace(function=exported.call)
