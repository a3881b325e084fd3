"""The register of likelihoods. A stored model can be of any kind that is listed here."""

from moepcli.tasks.hsi.noise.lattice import CoarseLattice
from moepcli.tasks.hsi.noise.likelihood import Likelihood
from moepcli.tasks.hsi.noise.poisson import Poisson
from moepcli.tasks.hsi.noise.shaped import ShapedNoise
from moepcli.tasks.hsi.noise.speckle import Speckle

__all__ = ["LIKELIHOODS", "Likelihood"]

LIKELIHOODS: list[type[Likelihood]] = [Poisson, CoarseLattice, Speckle, ShapedNoise]
"""Each may `propose` itself once the mixtures have converged. The first that does is fitted."""
