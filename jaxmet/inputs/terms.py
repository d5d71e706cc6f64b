"""Spell the arguments that a message names as the user's interface does.

A message is written for Python, with each argument or example passed through `term`. The command
line supplies its own spellings, so that `tol=` reads `--tol` there.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar

Spellings = Mapping[str, str | Callable[..., str]]  # from Python's text to a template or a function
_spellings: ContextVar[Spellings | None] = ContextVar("spellings", default=None)


def term(python: str, *values: object) -> str:
    """Return the current spelling of a piece of Python, with the values put in its {} fields."""
    spelling = (_spellings.get() or {}).get(python, python)
    return spelling.format(*values) if isinstance(spelling, str) else spelling(*values)


@contextmanager
def spelt_as(spellings: Spellings) -> Iterator[None]:
    """Use these spellings in the messages that are written inside the block."""
    token = _spellings.set(spellings)
    try:
        yield
    finally:
        _spellings.reset(token)
