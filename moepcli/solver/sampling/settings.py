"""How long the sampler runs."""

from dataclasses import dataclass


@dataclass(frozen=True)
class SamplerSettings:
    """Raising a value spends more time for a little less error, unless it says otherwise."""

    joint_work: int = 250_000
    """Up to this many entries times (rank + 2)^2, U and V are sampled together. Beyond it EM has
    the shorter factor nearly right, as each of its rows rests on many entries."""
    many_entries: float = 20.0
    """With this many entries for each coefficient, a row's posterior is as good as Gaussian and EM
    has its mean already."""
    few_entries: float = 5.0
    """Up to this many entries for each coefficient, a row gets all of `row_jumps`."""

    rounds: int = 32
    """Updates of the noise: this many to burn in, and in the joint chain as many to average."""
    joint_sweeps: int = 16
    """In each round of the joint chain."""
    suspect_share: float = 0.15
    """The share of rows and columns, worst fitted first, that the joint chain tries hardest."""
    suspect_memory: float = 0.8
    """The weight of the earlier rounds in that ranking. More changes the suspects less often."""
    suspect_jumps: int = 16
    """Their Metropolis jumps in a sweep. The others get one."""
    prior_columns: int = 4
    """How many columns' worth each direction's variance is drawn towards the others', so that
    none is ever lost. More shrinks weak directions less."""

    learning_entries: int = 16_000
    """With a fixed basis, the noise is learned on about this many entries..."""
    learning_sweeps: int = 3
    """...in rounds of this many sweeps..."""
    learning_jumps: int = 4
    """...with at most this many jumps each."""

    row_jumps: int = 12
    """Metropolis jumps in a sweep of one row."""
    least_row_sweeps: int = 32
    most_row_sweeps: int = 256
    """The bounds on the length of one row's chain."""
    row_tolerance: float = 0.03
    """A row's chain ends when sampling adds this share to its squared error. More is quicker."""


SAMPLING = SamplerSettings()
