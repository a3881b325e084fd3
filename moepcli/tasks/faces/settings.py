"""Every threshold of `face-model`. The comment above each gives its unit, reason and direction.

"Units" are the solver's: multiples of the photographs' median nonzero value. A "typical error" is
the median absolute residual on the lit object, which is learned from each set.
"""

from dataclasses import dataclass

LAMBERTIAN_RANK = 4
"""Three directions for a distant point light on a matt surface, and one for ambient light."""

POINT_LIGHT_RANK = 3


@dataclass(frozen=True)
class FaceSettings:
    # --- Sizes. Larger is slower, and changes the result little. ---
    # Pixels on which the lights are fitted; each light has only `rank` unknowns.
    grid_pixels: int = 2500
    # Grid points for each of those, at most, when a mask fills little of its bounding box.
    grid_sparsity: int = 16
    # Values from which a median is taken, in each photograph.
    median_points: int = 1024
    # Values in a strip of the full-size solve, so that its arrays stay in the cache.
    strip_entries: int = 1 << 18
    # Rows of a strip, at least, and rows shared with the next so that no seam shows.
    strip_rows: int = 8
    strip_halo: int = 2
    # Known lights that are tried on a new photograph, and the pixels on which they are tried.
    known_lights: int = 32
    matching_pixels: int = 512

    # --- Iterations of reweighted least squares. More are slower, and settle a little further. ---
    consensus_steps: int = 4  # under each of the L1 and Cauchy losses
    start_steps: int = 8  # in each stage of the start
    basis_steps: int = 5
    field_steps: int = 2  # the last of `basis_steps`, under pmoep-mrf
    tied_steps: int = 2  # the last of `basis_steps`, in which the channels share a shading
    light_steps: int = 10
    colour_steps: int = 3
    normal_steps: int = 4
    black_steps: int = 16  # at most; each leaves two thirds of the black level's range

    # --- Numerical range, in units. ---
    # The finest error worth telling apart; finer would make float32 systems singular.
    resolution: float = 1e-3
    # A value beyond this is a fill value, and has no say in the lights. Its square stays finite.
    largest_value: float = 1e6
    # The least variance between neighbours' coefficients. Lower smooths flat areas more.
    least_variance: float = 1e-4

    # --- A pedestal, which is taken off before the fit. ---
    # The share of values at each end that their range leaves out.
    pedestal_quantile: float = 0.01
    # Ranges above zero from which the darkest values stand on one. Lower takes off ambient light.
    least_pedestal: float = 2.0
    # The share of the range that is left under the darkest values, for the shadows' floor.
    pedestal_margin: float = 0.1

    # --- Clipping. Higher values find less of it. ---
    # Distinct levels below which the input is no photograph, and every level looks piled up.
    least_levels: int = 16
    # An extreme level is a limit if it is this many times as frequent as the next one...
    pile_ratio: float = 2.0
    # ...and holds at least this many values, and this share of all.
    pile_count: int = 8
    pile_share: float = 1e-4
    # If more than this share of the values is clipped, they are all there is to fit.
    most_clipped: float = 0.99

    # --- Outliers, for the start and for `outlier_share`. Higher values find fewer. ---
    # An outlier misses by this many typical errors, plus this share of the expected value,
    # because a real surface departs from Lambert's law in proportion to its brightness.
    outlier_errors: float = 3.0
    outlier_fraction: float = 0.25
    # The same share while a light is searched for, where a wrong light must cost more.
    light_fraction: float = 0.1
    # Share of the mean brightness below which a value is backdrop, whose error is not typical.
    backdrop_level: float = 0.25
    # Typical errors. A photograph that misses by more has the wrong light, and not more noise.
    noisiest_photograph: float = 3.0

    # --- Occluders and cast shadows, which the start sets aside. ---
    # Tiles along each side that vote on the lights. An occluder wins only the few it covers.
    tiles: int = 4
    # Side of a neighbourhood, as a share of the picture's. Larger misses small occluders.
    occluder_side: float = 0.15
    # Share of outliers that makes a neighbourhood occluded: about half, as on an occluder's edge.
    # Lower takes dense speckle for an occluder.
    occluder_density: float = 0.47
    # Share of a photograph. If more seems occluded, its light is wrong instead.
    most_occluded: float = 0.7

    # --- The ambient floor of attached shadows. ---
    # Quantiles of a pixel over the photographs, whose ratio is the first guess of floor / mean.
    dark_quantile: float = 0.1
    usual_quantile: float = 0.6
    # Side of the median that clears that guess of speckle, in grid points.
    ambient_median: int = 5
    # Side over which the ratio is smoothed, as a share of the picture's. Smaller follows cast
    # shadows.
    ambient_side: float = 0.1
    # Multiples of the guess's lower quartile that are then tried. The first wins a tie.
    ambient_factors: tuple[float, ...] = (1, 0.7, 1.4, 0.45, 2, 0.2, 3, 4.5, 0)
    # Bounds on the ratio and on a photograph's gain, so that the floor cannot replace the signal.
    most_ratio: float = 0.9
    most_gain: float = 2.0
    # Gain in mean log error for which a floor is kept. Lower invents shadows in linear data.
    least_floor_gain: float = 0.002
    # Floors. Below this a value may be shadow, and has this weight in a light's first guess.
    dim_level: float = 2.0
    dim_weight: float = 0.1

    # --- New photographs under a saved model. ---
    # The quantile of a photograph that stands for its brightness. Lower falls into shadow.
    bright_quantile: float = 0.9
    # Factor on the brightness, or on the noise, from which the model's own no longer holds.
    other_exposure: float = 1.5
    # Gain in mean log error for which another exposure is taken. Lower sees one in grazing light.
    least_exposure_gain: float = 0.1
    # Factor from which the set is in other units, and is rescaled before anything is solved.
    other_units: float = 30.0

    # --- Colour. ---
    # A pixel's channels share one shading unless that multiplies the typical error by more than
    # this. Free channels fit their noise, which alone explains up to 1.4 with six photographs.
    colour_slack: float = 1.5
    # Pull of a channel's tint towards none, beside the unit variance of the coefficients. It holds
    # the directions that the data leave unused; higher lets lamps differ less in colour.
    tint_prior: float = 0.01

    # --- Normals. ---
    # Weight of a shadowed value beside a lit one. It settles pixels that under three lights reach.
    shadow_weight: float = 1e-3
    # Gain in mean log error for which a black level is kept. Lower takes a sheen for one.
    least_black_gain: float = 0.02
    # Least over greatest singular value of the directions. Below it they lie in one plane.
    least_light_spread: float = 0.01
    # Share of a photograph's brightness that its given light may leave unexplained without a
    # warning. About the sine of the error in its direction, or the error in its strength.
    light_mismatch: float = 0.35

    # --- Alignment. ---
    # Pixels on the longer side at which photographs are compared. Fewer lose the fine texture.
    alignment_side: int = 96
    # Of those pixels, the fewest on the shorter side. A smaller picture has too few edges to tell.
    least_alignment_side: int = 16
    # Other photographs with which each is compared. More find more strays, and take longer.
    alignment_partners: int = 1
    # Tiles along each side. Fewer follow a turn less well, and more have too few edges each.
    alignment_tiles: int = 4
    # Pixels around a gradient over which its mean is taken off. Smaller keeps only finer edges.
    slope_radius: int = 6
    # The largest shift that is looked for, as a share of the longer side.
    largest_shift: float = 0.18
    # Higher values of the next four warn less.
    # The least shift that counts, as the same share. A sitter moves a little between exposures.
    least_shift: float = 0.025
    # A motion counts if the edges then agree this many times as well as in place...
    shift_gain: float = 1.15
    # ...and better by this many standard errors, which chance does not reach among the motions...
    shift_z: float = 4.5
    # ...without the tiles that gain most, since a shadow or a highlight mimics a motion in a few.
    mimicking_tiles: int = 3

    # --- Other warnings. ---
    # Photographs for each direction of the basis. With fewer it can learn their occluders.
    images_per_rank: int = 3
    # Factor by which new photographs may miss a saved model more than its own did.
    worst_misfit: float = 4.0
    # Share of outliers above which a photograph no longer shows the subject.
    most_outliers: float = 0.5


SETTINGS = FaceSettings()
