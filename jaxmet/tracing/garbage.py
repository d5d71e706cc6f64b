"""Python's garbage collector while JAX traces, which makes millions of objects that stay."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager

_NEW_OBJECTS = 2_000_000  # between two collections; Python's own threshold is 700 or 2000


@contextmanager
def rare_collections() -> Iterator[None]:
    """Put off the search for reference cycles, which would take a fifth of the time of tracing."""
    threshold, *older = gc.get_threshold()
    is_usual = 0 < threshold < _NEW_OBJECTS
    if is_usual:
        gc.set_threshold(_NEW_OBJECTS, *older)
    try:
        yield
    finally:
        if is_usual:
            gc.set_threshold(threshold, *older)
