"""The thresholds of cube restoration. Stripes and the spatial prior keep theirs beside them."""

from dataclasses import dataclass


@dataclass(frozen=True)
class CubeSettings:
    """None depends on the data's units. A deviation is that of the band's noise."""

    # Repeated values: stuck, or clipped.
    least_repeats: int = 6
    """Copies of a value in the sample that count as repeated. Fewer come by chance in integers."""
    least_repeat_share: float = 5e-4
    """The same as a share of a large sample. Rarer faults are left to the mixture."""
    repeat_contrast: float = 4.0
    """Times the count of the values beside it. Lower takes a histogram's peak for a fault."""
    most_stuck_values: int = 4
    """In one band. Each costs a comparison for every value."""
    least_spike: int = 24
    """Values in a spike of the histogram. With fewer, a crowd comes by chance."""
    most_spikes: int = 3
    """In one band: salt, pepper and dead detectors. More are a comb of resampled integers."""
    spike_contrast: float = 8.0
    """Its density over that of its flanks. A Gaussian's peak has under 2."""
    widest_spike: float = 0.06
    """Its width, as a share of the band's range from the 5th to the 95th percentile."""
    widest_stuck: float = 1.5
    """Its width in deviations, above which it holds noise and was therefore measured."""
    stray_share: float = 0.25
    """Values that may lie beyond a clipping level, as a share of those at it."""
    spike_isolation: float = 3.0
    """Its widths by which the pixels beside a stuck spike differ from it. Lower hides more."""
    patch_coherence: float = 0.25
    """Above it, repeated values are the scene. A river three pixels wide has about 0.3."""
    cut_off: float = 1.0
    """Prediction errors by which a blurred level must be passed. Higher finds less clipping."""
    miss: float = 2.5
    """Deviations by which the fit may miss a repeated value that was measured..."""
    most_misses: float = 0.03
    """...in all but this share of its pixels; noise alone gives 0.012. Higher refills less."""
    wild: float = 6.0
    """Times as far from the median as all but a few pixels, in most bands. Such a pixel has no say
    in the fit, and is left as it is. Lower leaves more bright objects noisy."""

    # The noise of single values.
    dispersion: tuple[float, float] = (0.8, 1.25)
    """The variance over the mean within which values are counts. The scene's texture raises it."""
    most_counts: float = 60.0
    """In the darkest quarter. Above it shot noise will do, and other noise may match by chance."""
    empty_share: tuple[float, float] = (0.33, 0.6)
    """Of a band at its lowest value that makes it counts: if it has few levels, and if many."""
    skewed_counts: float = 5.0
    """The mean count, 1 / skewness^2, up to which counts off their lattice are sought. Above it
    a robust fit loses little."""
    skewed_bands: float = 0.25
    """The share of the bands that must be so skewed. Lower lets a few bands rule all."""
    transfer_slope: float = 0.35
    """The variance's slope against the mean, over the gain. Counts have 1, and impulses 0."""
    unshared_detail: float = 0.7
    """The share of fine detail that nearby bands do not share. Counts have 1, and texture 0."""
    dense_counts: float = 10.0
    """The mean count from which a repeated value can be a fault."""
    striped_counts: float = 1.0
    """The mean count from which stripes are sought. Lower takes a line of zeros for a dead one."""
    hot_count: float = 6.0
    """The z-score from which a count is a fault, and no part of its band's total."""
    growth_evidence: float = 4.0
    """Standard errors by which a band's variance must rise with its signal."""
    least_growth: float = 0.15
    """That rise over one deviation of the signal, in the median band, as a share."""
    least_ratio: float = 0.1
    """The least variance of a dark value, as a share of its band's. Lower trusts it more."""
    annealing: float = 1.6
    """The misfit of a pixel above which its mixtures widen. Noise alone gives 1 +- 0.3."""
    shaped_gain: float = 0.004
    """The log-likelihood, for each value, that light tails or skew must gain in a band, however
    large the sample. Lower follows slighter shapes, which cost time and gain nothing."""
    shaped_bands: float = 0.25
    """The share of the bands that must gain so much. Lower lets a few bands slow all."""
    ordinary_rarity: float = 3.0
    """The mean square of a pixel's coefficients up to which the model is trusted in full. Beyond
    it an outlier needs more evidence. Lower keeps more in bright pixels, impulses too."""
    most_rarity: float = 25.0
    """The most by which that widens the variance. Higher keeps larger impulses in such pixels."""
    resolution: float = 1e-3
    """The finest noise, as a share of a band's spread. Below it float32 systems break down."""
    step_resolution: float = 0.25
    """The same in quantisation steps, so that ties cannot pass for a noise component."""

    # Correlated noise.
    least_correlation: float = 0.1
    """Of adjacent bands, below which noise counts as white. Lower costs time for no gain."""
    parsimony: tuple[float, float] = (1.0, 0.1)
    """The directions that correlated noise must save to be chosen: this many times its own rank,
    or this share of the bands. Lower takes a scene's faint materials for such noise."""
    nugget: float = 0.05
    """White noise added to the correlated, as a share. Lower trusts the fine structure more."""
    blurred_bands: float = 1.6
    """Times as many pixels that must share the noise in one run of bands as in another, for each
    band to get its own level of detail. Lower takes a trace of the scene's texture for noise."""
    least_unevenness: float = 0.08
    """The deviation of the noise variance over the scene, as a share, from which it is followed."""
    weighted_unevenness: float = 0.3
    """The same from which the basis trusts quiet pixels more."""
    noisy_pixel: float = 3.0
    """The misfit from which one pixel may get a noise level of its own. Lower costs time."""
    ragged: float = 0.7
    """The share of its residual's variance that must be white along the bands. Lower takes the
    fine lines of a rare material for noise."""
    uneven_bands: int = 20
    """Bands beyond the rank that a pixel needs to show its own noise level."""

    # The subspace.
    few_bands: int = 40
    """Up to it the rank may come near the number of bands, so neighbours must help judge noise."""
    flat_slack: tuple[float, float] = (1.25, 5.0)
    """Times the noise of the flattest areas that a band may have, among few bands and among many.
    Lower keeps more texture, and more of a noise that grows with the signal."""
    two_pass_bands: int = 64
    """Up to it outliers are judged again after the spatial stage. Higher costs time for little."""
    spatial_impulse_bands: int = 16
    """Up to it a pixel's own spectrum cannot expose an impulse, so its neighbours must."""
    many_bands: int = 512
    """Beyond it no bands x bands matrix is formed: the noise is judged in runs of bands, and the
    basis comes from the pixels' products if they are fewer. Higher costs time and memory."""
    first_rank: int = 6
    """Of the robust start. Higher lets outliers and stripes claim directions."""
    most_rank: int = 96
    """Time grows with the rank; real scenes need 30 to 70."""
    edge: float = 1.02
    """Times the Marchenko-Pastur edge, for the noise levels' error. Higher lowers the rank."""
    correlated_edge: float = 1.15
    """The same under correlated noise, which an autoregression describes only roughly."""
    bulk: tuple[float, float] = (0.15, 0.5)
    """The quantiles of the eigenvalues that give a second edge. Higher ones may hold signal."""
    correlated_bulk: tuple[float, float] = (0.45, 0.75)
    """The same under noise that bands share."""
    skew: float = 1.4
    """The edge counts fewer samples by this power of `shared_pixels`. Higher lowers the rank."""
    spare_directions: int = 4
    """Below the edge, which smooth spectra may bring out."""
    coherent_block: int = 4
    """The side in pixels of the blocks in which fainter directions are sought."""
    coherent_edge: float = 1.1
    """As `edge`, for those blocks."""
    projection_steps: int = 10
    """The most for a pixel. Most take one."""
    settled: float = 0.02
    """A step this small, as a share of the coefficients' noise variance, is a pixel's last."""
    lost_share: float = 0.35
    """Of the leverage in outliers and gaps, above which a pixel solves its own system."""
    lost_leverage: float = 0.3
    """The same for the sum of squared leverages, large where one band rules a direction."""
    levels: tuple[float, float] = (0.05, 8.0)
    """The range of a pixel's noise variance, relative to a usual one's."""

    anomaly_significance: float = 4.0
    """Standard errors beyond noise of what the spatial stage took from one pixel."""

    # Standard errors.
    faint_directions: float = 2.0
    """How many directions are taken to lie just below the edge. Higher widens every error."""
    unmeasured: float = 0.03
    """The variance, as a share of the noise's, of what a refilled value alone would have shown."""

    # Warnings.
    made_up_share: float = 0.5
    """Of a band's values that were missing, stuck or dead."""
    model_misfit: float = 3.0
    """The factor, either way, by which a cube's noise may differ from a saved model's. Beyond it
    the model is scaled to the cube's units, or a new one is fitted."""
    doubted_energy: float = 0.7
    """Times the noise's variance, that was removed although it could be the scene."""
    least_removed: float = 0.45
    """Of a band's noise, below which it is said to be hardly restored."""
    ruling_stripes: float = 0.7
    """Of the restored signal's deviation, that was removed as stripes from the median band."""


@dataclass(frozen=True)
class ImpulseSettings:
    """Of the search for impulses among neighbours, in cubes of few bands."""

    fewest_pixels: int = 200
    """With fewer pixels that have neighbours, no impulses are looked for."""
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


SETTINGS = CubeSettings()
IMPULSE_SETTINGS = ImpulseSettings()
