"""The command line: its entry point, and how errors and warnings reach the user."""

import os
import sys
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any, NoReturn

import click
import jax

from jaxmet.cli.commands import jaxmet


def _use_persistent_cache() -> None:
    """A repeated command then skips compiling. JAX_COMPILATION_CACHE_DIR overrides the place."""
    if not os.environ.get("JAX_COMPILATION_CACHE_DIR"):
        with suppress(OSError, RuntimeError):  # no writable home: compile each time
            folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxmet"
            folder.mkdir(parents=True, exist_ok=True)
            jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def _say(kind: str, message: object) -> None:
    click.echo(f"{kind}: {' '.join(str(message).split())}", err=True)


def _fail(message: object, status: int) -> NoReturn:
    _say("error", message)
    sys.exit(status)


def run(arguments: list[str]) -> None:
    """Exits with status 2 for bad input, and 1 where no answer was reached or written."""
    said = set()

    def show(message: Any, *details: Any) -> None:
        if str(message) not in said:
            said.add(str(message))
            _say("warning", message)

    try:
        with warnings.catch_warnings(action="always", category=RuntimeWarning):
            warnings.showwarning = show  # type: ignore[assignment]
            jaxmet.main(arguments or ["--help"], prog_name="jaxmet", standalone_mode=False)
    except click.ClickException as error:
        _fail(error.format_message(), 2)
    except ValueError as error:
        _fail(error, 2)
    except click.Abort:
        _fail("interrupted", 130)
    except (RuntimeError, OSError, MemoryError) as error:
        _fail(str(error) or "out of memory", 1)


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    _use_persistent_cache()
    run(sys.argv[1:])
