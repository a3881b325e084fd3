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


@dataclass(frozen=True)
class SpeckSettings:
    fewest_pixels: int = 200
    """With fewer pixels that have neighbours, no specks are looked for."""
    training_pixels: int = 8_192
    """Pixels that the mixture is fitted to. More is surer and slower."""
    scales: tuple[float, ...] = (0.1, 0.5, 2.0, 8.0, 32.0)
    """The texture's variance in each component at the start, relative to the typical pixel's."""
    rounds: int = 4
    """Rounds of EM for each of the two predictions. More is slightly better, and slower."""
    first_rate: float = 0.03
    """The share of impulses that EM starts from. Lower risks taking dense ones for texture."""
    targets: tuple[tuple[float, float, float], ...] = ((3e-4, 0.2, 0.93), (1e-4, 0.3, 0.0))
    """Point targets of smooth and of ragged spectra: their prior share of the pixels, their
    deviation as a share of the impulses' range, and the correlation of adjacent bands. Higher
    shares spare more targets, and more pixels that have several impulses."""
    clear_odds: float = 8.0
    """The log odds above which an impulse counts as evidence that its band has them."""
    least_height: float = 1.0
    """The height that it needs too, in deviations of its band over the scene. Lower takes fine,
    real detail for impulses where the noise is weak."""
    fewest_clear: int = 4
    """The clear impulses that a band needs. Higher leaves more bands of a small cube alone."""
    least_rate: float = 1e-3
    """The same as a share of its values. Lower takes the tails of real texture for impulses."""
    most_shoulder: float = 0.1
    """How far the four pixels beside a band's typical impulse may follow it, as a share of its
    height. Optics blur a real spot, and a line goes on. Higher takes sharper spots for impulses."""
    most_ties: float = 0.4
    """The share of equal neighbours above which a band is left alone: single photons on a black
    ground look like impulses. Higher risks hiding them."""


SETTINGS = SpatialSettings()
SPECK_SETTINGS = SpeckSettings()
