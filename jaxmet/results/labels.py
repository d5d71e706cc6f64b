"""What an answer is called, and how it was made."""

from dataclasses import dataclass

from jaxmet.model.pytree import pytree, static
from jaxmet.special.arrays import Numbers


@pytree
@dataclass(frozen=True)
class Labels:
    name: str = static()
    times: Numbers | None = None  # if 1D, they run along the answer's first axis
    modes: int = static(default=0)  # how many run along it
    is_over_time: bool = static(default=False)  # a density in t, rather than in x


@dataclass(frozen=True)
class Provenance:
    method: str
    n: int

    def __str__(self) -> str:
        return f"{self.method}({self.n})"
