"""The register of likelihoods. A stored model can be of any kind that is listed here."""

from moepcli.tasks.hsi.noise.likelihood import Likelihood
from moepcli.tasks.hsi.noise.poisson import Poisson

__all__ = ["LIKELIHOODS", "Likelihood"]

LIKELIHOODS: list[type[Likelihood]] = [Poisson]
"""Each may `propose` itself once the mixtures have converged. The first that does is fitted."""
