"""The sizes and thresholds of the spatial stage. Variances are in units of the noise's."""

from dataclasses import dataclass


@dataclass(frozen=True)
class SpatialSettings:
    fewest_patches: int = 64
    """Whole 3 x 3 patches in the sample. With fewer there is no spatial stage."""
    wider_sides: tuple[tuple[int, float], ...] = ((4, 16.0), (5, 8.0), (6, 4.0))
    """A patch's side in pixels, and the degrees of freedom of detail in a 3 x 3 patch below which
    it is used. Wider patches smooth better, but cannot be learned where there is much detail."""
    noise_floor: float = 0.03
    """The least variance that correlated noise is taken to have at any frequency. Lower trusts the
    estimated correlation more, and filters fine detail less."""
    training_patches: int = 32_768
    """Patches from which the clusters' covariances are learned. More is better and slower."""
    surveyed_patches: int = 4096
    """Patches from which the scene's overall covariances are learned. More is surer and slower."""
    patch_images: int = 20
    """The leading images that are filtered as patches. The others get a linear filter, which is
    a little worse and far cheaper."""
    clustering_patches: int = 8_000
    """Patches that EM sorts in each of its rounds. More is slightly better, and slower."""
    rounds: int = 4
    """Rounds of that EM. More is slightly better, and slower."""
    clusters: int = 32
    """The most clusters. More fit a varied scene better, and slow every pixel."""
    patches_per_cluster: int = 400
    """The fewest patches for each cluster on average. Lower gives a small scene more clusters,
    whose covariances are then less sure."""
    telling_features: int = 22
    """The strongest features, which choose a patch's cluster. More mostly add noise and time."""
    joint_features: int = 88
    """The strongest features, whose whole covariance is modelled. More is better and slower."""
    least_variance: float = 1.03
    """What a feature needs over the scene to be among those. Higher is faster, but loses features
    that only a rare kind of patch has."""
    softness: float = 2.0
    """The temperature of the clusters' responsibilities, which makes up for the model's
    overconfidence. Higher mixes more clusters."""
    least_share: float = 0.2
    """The responsibility, relative to the largest, below which a cluster is skipped. Higher is
    faster."""
    pooling: float = 50.0
    """How many patches the scene's variance of a single feature counts for in a cluster's. Higher
    makes small clusters more like the scene."""
    costly_features: int = 170
    """Features in a patch above which every third patch is filtered, and not every second."""
    hidden_signal: float = 0.25
    """The error in the directions that a cluster drops, as a share of what it keeps on average:
    busy clusters hide more signal below the noise. Higher states larger errors."""
    least_error: float = 0.005
    """The least error variance that is stated: about that of the mean of all pixels in reach."""
    window_images: int = 8
    """The leading images whose grain is removed. The cost grows with its square."""
    grain: float = 0.02
    """The variance of the noise that patches leave in a flat area. Higher smooths more."""
    faint_z: float = 2.5
    """Standard errors by which a window's mean residual must differ from 0 to count as signal.
    Lower keeps more of a faint plume, and more blotches of noise."""


SETTINGS = SpatialSettings()
