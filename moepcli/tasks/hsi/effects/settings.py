"""Every threshold of the search for stripes, with its unit and the effect of raising it."""

from dataclasses import dataclass


@dataclass(frozen=True)
class StripeSettings:
    """A z is a number of standard errors; raising any z finds less and invents less."""

    # What counts as a line
    shortest_line: int = 12
    """Pixels. A shorter line's mean says too little; raising it leaves more small cubes alone."""
    fewest_lines: int = 8
    """Lines needed to tell stripes from a trend across them."""
    pixels_per_line: tuple[int, int] = (64, 192)
    """The least and most that the survey reads of a line. More is slower and more exact."""

    # Stripes of single bands
    plain_stripe: float = 1.5
    """Deviations of its line's residuals. Where the view shows no stripes, fainter ones stay."""
    plain_gain: float = 0.2
    """The same for a gain's departure from 1. A smaller one may be the fit's error on a peak."""
    screen_z: float = 9.0
    """Of a line's mean squared residual, before any line is fitted."""
    screen_length: int = 24
    """Pixels of each line that the last screen reads. More finds fainter stripes, more slowly."""
    band_z: float = 4.0
    """Of the excess variance of a band's line means, for all its lines to be corrected."""
    model_slack: float = 0.1
    """The excess that an imperfect fit may cause, as a share of the variance under noise alone."""
    lone_z: float = 4.5
    """Of one line in a band that is otherwise free of stripes."""
    gain_error_factor: float = 1.2
    """Factor on a gain's standard error: the signal that it is regressed on has errors too."""
    gain_support: float = 4.0
    """Pixels, in effect, on which a gain must rest. Fewer are a bright patch."""
    largest_vote: float = 12.0
    """Squared z that one line may add to its band's evidence, so that two lines cannot decide."""
    visible_stripes: tuple[float, float] = (0.2, 0.3)
    """Noise deviations, rms, in the worst band: along the grid, and oblique. Less is left alone."""
    same_volume: float = 0.01
    """Growth of the spectra's log-determinant, per band, above which stripes are false."""

    # Stripes that drift
    drift_correlation: float = 0.08
    """Of residuals three pixels apart on a line, beyond twice that across lines, in such a band."""
    run_penalty: float = 45.0
    """Squared z that a run must gain. More keeps only the stronger and longer ones."""

    # Dead lines
    dead_gain: float = 0.35
    """Response to the scene below which a line is refilled, not amplified."""
    dead_z: float = 5.0
    """Of a dead line's loss of response."""
    dead_signal: float = 2.5
    """Noise deviations by which the scene must vary along it. Lower calls sound lines dead."""
    dead_quiet: float = 0.3
    """A line that varies by less than this share of the noise, and of its neighbours, is dead."""
    noiseless: float = 0.01
    """Noise, in band deviations, below which a flat line may well be a flat scene."""
    dead_missing: float = 0.97
    """Share of stuck values above which a line is reported as dead."""
    nearby_lines: int = 6
    """On either side, that a dead line is compared with. More finds wider dead blocks."""

    # The view: a window of the scene, reduced to a few images
    view_sides: tuple[int, int] = (96, 256)
    """Pixels. A larger view finds fainter patterns and longer periods, more slowly."""
    view_images: tuple[int, int] = (8, 16)
    """Means of runs of bands, and mixtures of band contrasts. More finds rarer patterns."""
    grid_z: float = 3.0
    """Of the view's evidence for stripes along rows or columns. It only starts a closer look."""

    # Oblique stripes
    ridge_z: float = 7.0
    """Of the view's autocorrelation along the best direction, against the other directions."""
    prevalence_z: float = 8.0
    """Of the agreement between the two ends of most lines in that direction."""
    bins_per_pixel: int = 4
    """Across interpolated stripes. More follows them more closely, with fewer pixels in each."""
    pitches: tuple[float, float] = (0.45, 5.0)
    """Pixels: the range searched for the width of a detector's line after resampling."""
    angle_tolerance: tuple[float, float] = (0.6, 1.5)
    """Degrees searched on either side of an angle that was found, and of one that was given."""

    # Banding and interference
    longest_period: int = 64
    """Detectors. The view must also hold three periods."""
    visible_pattern: float = 0.05
    """Variance of a pattern's steps in the whitened view, where each image's steps have 1."""
    banding_ratio: float = 6.0
    """F ratio of the variance between detectors to that between repeats of one detector."""
    peak_ratio: float = 3.0
    """Of a wave's power to the highest around it in the view's spectrum."""
    jitter_ratio: float = 4.5
    """The same in the mean spectrum of single scan lines, for a wave whose phase jitters. Chance
    gives up to 3 in the fewest lines."""
    fewest_periods: int = 5
    """Of a wave in the view. Fewer are as likely to be a smooth swell of the scene."""
    most_waves: int = 12
    """Peaks that are examined, strongest first."""
    wave_z: float = 3.0
    """Of a wave's amplitude in one band; below it the band is left alone."""
    evenness: float = 0.6
    """A pattern's least strength in any part of the scene, over its mean. Crop rows end."""
    foreign_share: float = 0.03
    """Share of a pattern's power outside the scene's own spectra that marks it as the sensor's."""
    flatness: float = 0.1
    """Relative deviation, across bands in raw units, below which a pattern is the same in all."""

    smooth_spectrum: float = 0.5
    """Correlation from band to band, above which a pattern's spectrum may be a material's."""

    # Bent stripes
    bent_share: tuple[float, float] = (0.04, 1.3)
    """Of the view's steps that bent lines must explain, and times what straight ones do."""
    sharpest_bend: int = 3
    """Pixels by which a line may move from one row to the next. More is slower."""

    # Single pixels
    hot_evidence: float = 60.0
    """The summed log odds in the sample that show their kind. Lower may take white objects."""
    hot_odds: float = 8.0
    """Log odds of a pixel's flat excess, once that kind is known to be there. Twice as much counts
    towards knowing it. Lower takes more of the scene's bright specks."""
    white_correlation: float = 0.05
    """Between neighbours, below which an image is white. Higher takes fine texture for flicker."""
    flicker_strength: float = 6.0
    """Times the noise's variance that a white image needs. Fainter ones the spatial stage takes."""

    # Stripes that all bands share
    fewest_steps: int = 24
    """Pairs of neighbouring lines needed to tell shared stripes from the scene."""
    shared_z: float = 4.0
    """Of the variance of the shared stripes."""
    slow_z: tuple[float, float] = (1.8, 3.5)
    """Of what neighbouring lines share, beyond which it is left to the scene: in the stripes that
    bands share, and in those of one band, which the other bands can vouch for."""
    whiteness: tuple[float, float] = (0.3, 0.75)
    """Range of minus the correlation of successive steps, which is 0.5 for pure stripes."""
    many_lines: float = 0.05
    """Share of the lines that cannot, alone, be evidence: one that stands out may be a road."""
    visible_shared: float = 0.02
    """Band deviations, rms. Removing fainter shared stripes harms the scene as much as it helps."""
    visible_offset: float = 0.05
    """The same for one common offset. Fainter ones are better told apart image by image."""
    absent_share: float = 0.25
    """Of the stretches of the lines that may lack their shared stripe. Roads between fields end."""
    slit_agreement: tuple[float, float] = (3.0, 50.0)
    """Variance that both halves of the lines agree on, over the rest, for wide specks: if they
    scale the light, and if not, as when an offset was subtracted afterwards."""
    speck_contrast: float = 0.3
    """Variance of those specks' steps over that of the scene's, in a single pixel."""
    repetition: float = 0.55
    """Autocorrelation of the steps, at any lag, above which they are a weave or crop rows."""
    common_directions: int = 16
    """Coefficient images from which common gains are estimated. More is slower."""


SETTINGS = StripeSettings()
