"""The thresholds of the audit. A deviation is that of what was removed from the band."""

from dataclasses import dataclass


@dataclass(frozen=True)
class AuditSettings:
    outlier: float = 4.0
    """Deviations from which a removed value is an outlier."""
    window_significance: tuple[float, float, float] = (5.8, 5.3, 5.1)
    """Standard errors of a window's sum, by its side: a few false alarms in a million values.
    Lower gives back fainter sources, and more noise."""
    widest_null: float = 2.0
    """The most that impulses and stripes can widen a window's sum. Beyond it, that is the scene."""
    cluster_chance: float = 1e-7
    """That a value is an impulse with enough others around it to pass for a road. Higher gives
    more back."""
    feature_peak: float = 2.7
    """Deviations that a run of bands in one pixel must reach. Lower costs time for little."""
    feature_flank: float = 0.8
    """Deviations at which the run ends. Lower gives back more of its wings."""
    feature_evidence: float = 15.0
    """Its log-likelihood ratio against impulses. Lower keeps fainter features and more impulses."""
    feature_mismatch: float = 0.12
    """How far a real feature departs from a bell, as a share of its depth. Higher keeps more."""
    widest_ray: int = 16
    """Bands. A wider feature in one pixel is a material."""
    fewest_rays: int = 3
    """Unrelated spikes in the sample that show cosmic rays. One or two may be rare emitters."""
    gathering: float = 4.0
    """Times as many outliers in the rarest pixels as in the rest, from which they are the model's
    own error there. Lower gives back more."""
    unvouched: float = 9.0
    """The rarity from which no such proof is needed: three spreads from the median, over all
    bands. Few pixels are like it, so the model cannot vouch for it. Lower gives back more."""
    impulse_share: float = 0.005
    """Of a band's values that are outliers, from which it has impulses wherever they fall."""

    # When a band fails.
    coherent_share: tuple[float, float] = (0.02, 0.3)
    """Of its values that lie in what was given back: for a warning, and to fall back."""
    most_removed: float = 2.0
    """Times the most noise that the input's own roughness allows. Lower falls back sooner."""
    most_shift: float = 0.5
    """Of that noise, by which the band's level may move."""
    structure: tuple[float, float, float] = (0.25, 0.05, 0.1)
    """The removed values' correlation, its size beside the signal, and the share of such bands."""
    visible: float = 0.01
    """What was removed, as a share of the signal's deviation, below which nothing is remarked."""


SETTINGS = AuditSettings()
