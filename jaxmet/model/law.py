"""Checked noise, in the dimension of its domain. It answers for its jumps and their symmetry."""

from dataclasses import dataclass

import jax

from jaxmet.model.checks import Checks
from jaxmet.model.geometry import Geometry
from jaxmet.model.jumps import Jumps
from jaxmet.model.noise import AxisNoise, Independent, Isotropic, Noise, TemperedStable, Traits
from jaxmet.model.pytree import pytree, static
from jaxmet.special.arrays import Numbers, array_module, jit_if_traced, magnitude, peek


@pytree
@dataclass(frozen=True)
class Law:
    parts: tuple[AxisNoise | Isotropic, ...]  # one an axis, or one isotropic part
    dim: int = static()
    isotropic: bool = static()

    @jit_if_traced
    def jumps(self) -> Jumps:
        laws = [part._with_limit(self.dim) for part in self.parts]
        gaussian = tuple(law.diffusion for law in laws)
        jumps = Jumps(tuple(law.jumps for law in laws), gaussian, self.isotropic)
        return jax.tree.map(lambda leaf: array_module(self).asarray(leaf, float), jumps)

    @property
    def traits(self) -> list[Traits]:
        return [Traits(*map(peek, part._traits())) for part in self.parts]

    @property
    def has_jumps(self) -> Numbers:
        return peek(sum(own.strength for own in self.traits)) > 0

    @property
    def is_untempered(self) -> Numbers:
        return peek(sum(own.lam_right + own.lam_left for own in self.traits)) == 0

    @property
    def has_light_tails(self) -> Numbers:
        """Whether every jump is tempered."""
        heavy = [(own.strength > 0) & (own.lam_right * own.lam_left == 0) for own in self.traits]
        return peek(sum(heavy)) == 0

    @property
    def alphas_with_pole(self) -> list[Numbers]:
        """Those under the tempered normalization, whose constant is zero at α = 1."""
        return [
            part.alpha
            for part in self.parts
            if isinstance(part, TemperedStable | Isotropic) and part.normalization == "tempered"
        ]

    @property
    def is_symmetric(self) -> Numbers:
        skews = sum(magnitude(own.skew) for own in self.traits)
        gaps = sum(magnitude(own.lam_right - own.lam_left) for own in self.traits)
        return peek(skews + gaps) == 0


def checked_noise(noise: Noise, domain: Geometry, checks: Checks) -> Law:
    dim = domain.dim
    if not isinstance(noise, Noise):
        raise ValueError(
            "noise must be a TemperedStable, Stable, CGMY, Independent, Isotropic or None; "
            f"got {noise!r}."
        )
    if noise is None:  # of the kind that most methods take on this domain
        noise = Isotropic(1.5, kappa=0) if domain.is_ball else Independent(*[None] * dim)
    if isinstance(noise, Isotropic):
        if dim > 1:
            return Law((noise._checked(checks),), dim, isotropic=True)
        numbers = noise.alpha, noise.lam, noise.kappa
        noise = TemperedStable(*numbers, normalization=noise.normalization)
    if isinstance(noise, AxisNoise):
        if dim > 1:
            raise ValueError(
                f"{type(noise).__name__} is noise on one axis, but the domain has {dim}. "
                f"Write Independent({', '.join(['noise'] * dim)}) or Isotropic(alpha, lam)."
            )
        noise = Independent(noise)
    axes = noise._checked_axes(checks)
    if len(axes) != dim:
        raise ValueError(
            f"Independent has noise for {len(axes)} axes, but the domain has {dim}. "
            "Give one noise an axis."
        )
    return Law(axes, dim, isotropic=False)
