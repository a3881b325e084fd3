"""Every threshold of `bgsub` that is not learned from the clip.

A *level* is 1/255 of the clip's own range of values, a *side* is the root of the picture's area,
and *W* is the learned deviation of the foreground's luma. So none depends on units or size.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class VideoSettings:
    # Sampling. More of either costs time and memory in proportion.
    sampled_frames: int = 48  # for each fit
    most_pixels: int = 110_000  # larger frames are modelled at a whole fraction of their size
    probes: int = 1500  # pixels of each sampled frame from which V and the mixture are learned
    longest_run: int = 8  # frames that the field couples in time

    # Glitches and cuts, judged on thumbnails. *Contrast* is the spread of a usual frame's luma.
    blank_contrast: float = 0.02  # a frame with less is blank. Higher takes dark frames for blank
    sudden_step: float = 0.1  # of the contrast; smaller changes are not examined, for speed
    lost_rows: float = 0.1  # the share of rows that turn flat or to noise in a corrupt frame
    longest_interruption: int = 5  # frames; what lasts longer is a scene of its own
    cut_pattern: float = 0.6  # 1 less the correlation of slopes. Lower cuts at large objects
    cut_tint: float = (
        0.04  # the shift of a colour's share of luma; smaller ones are left to the fit
    )
    cut_saturation: float = 0.5  # its log ratio. Lower cuts where a vivid object appears at once
    abruptness: float = 3.0  # a cut's change over those before and after. Lower cuts at pans

    # A camera that moves.
    steadier: float = 0.06  # the rise in the cosine between frames' slopes that shows a motion
    least_motion: float = 0.3  # pixels; less is the error of registration
    longest_detour: int = 60  # frames for which a hidden view is looked for; longer is slower
    largest_mosaic: float = 2.6  # frames' areas. Larger needs fewer fits, and more memory for each
    mosaic_zoom: float = 2.5  # the ratio of areas that share a mosaic. Higher blurs the closer ones
    held_models: int = 4  # mosaics that the camera can come back to; more cost memory
    helper_reach: int = 500  # frames before and after a mosaic's own that may help to fit it
    misregistration: float = 0.5  # pixels; higher gives fewer false edges, and more holes on them

    # Light, judged on thumbnails of log luma.
    thumbnail_side: int = 50  # pixels
    dark: float = 8.0  # levels added before a logarithm, which dark noise would swamp
    same_light: float = 0.05  # log luma; a smaller difference is noise
    changed_light: float = 0.15  # log luma; a larger one is a change
    drastic_gain: float = 0.7  # log luma; beyond it a gain alone no longer models a light
    relit_share: float = 0.15  # of the picture; a smaller change is an object, not a new light
    uneven_share: float = 0.02  # of the picture; where less departs from one gain, light is even
    edge_mismatch: float = 0.4  # of two slopes' sum; below it they are the same edge
    edge_share: float = 0.1  # of the picture; with fewer matching edges a gain is judged on all...
    agreeing_share: float = 0.6  # ...of which this much must agree. Lower takes objects for light
    anchor_share: float = 0.01  # of the picture: matching edges that make a smooth change light
    dimmed_share: float = 0.7  # of the picture; few objects dim or brighten more
    kept_edges: float = 0.7  # correlation of slopes; higher takes fewer changes for light
    chance_edges: float = 0.2  # the same when nearly all has dimmed, and few edges are left
    frames_per_light: int = 3  # a rarer light gets no empty scene of its own

    # The empty scene. A *look* is what one frame shows of a patch.
    patch_radius: float = 0.04  # sides; larger tells looks apart better but blurs their borders
    colour_weight: float = 0.07  # per level, beside the unitless mismatch of two patches' slopes
    unrelated: float = 30.0  # levels; a larger difference says no more
    recurring_share: float = 0.1  # of the frames; a look must recur in this many to set the scale
    recurrence_slack: float = 1.3  # times the closest recurrence; higher lets swaying people pass
    outline_side: int = 110  # pixels; the size at which outlines are compared
    ghost_contrast: float = 16.0  # levels; fainter differences between two looks are left to EM
    ghost_area: float = 0.001  # of the picture; so are smaller ones
    ghost_outline: float = 0.7  # a rival look wins with an outline below this share of the first's
    twin_slack: float = 1.7  # times the noise: how closely it must recur. Noise alone gives 1.4
    overview_outline: float = 1.5  # the same for the whole clip's look against a window's
    rest_share: float = 0.5  # of a window; what lies still this long, to its end, is furniture
    restless: float = 1.5  # times the noise; what varies more is not at rest. Higher absorbs more

    # Each pixel's noise deviation.
    pool_radius: float = 0.025  # sides; larger is steadier, but blurs the shore of a lake
    object_size: float = 0.2  # sides; a narrower peak of deviation is taken for a lingering object
    over_surroundings: float = 2.0  # the most that such a peak may be of its surroundings...
    over_jumps: float = 1.4  # ...or of its median change between frames. Higher loses slow objects
    over_calm: float = 4.0  # the most that the first deviation may be of the calmest frames'
    kept_deviation: float = 0.9  # of the first widespread one, which later ones stay above
    largest_rise: float = 5.0  # deviations; a larger residual counts as this in an update

    # The mixture. Reflections and codec artefacts grow with the objects that cause them, so
    # the noise has a floor in W. A higher floor gives fewer false patches and more holes.
    floor_at_black: float = 0.03  # W
    floor_gain: float = 0.14  # W, added from black to white
    floor_of_chroma: float = 0.5  # of luma's floor
    floor_of_slopes: float = 0.25  # of luma's floor, per pixel
    resolution: float = 0.6  # floors; joins each residual, so that no component undoes the floor
    least_ratio: float = 4.0  # the foreground's deviation over the noise's. Lower lets surf in
    width_range: tuple[float, float] = (25.0, 100.0)  # levels; of the W that scales thresholds
    standing_out: float = 4.0  # deviations; residuals beyond it give the first W
    prior_share: float = 2e-4  # of all pixels: the weight of first guesses about the foreground
    plain_share: float = 0.3  # of the foreground: grey or without texture, whatever is behind it
    colour_log_odds: float = 2.0  # the most that a colour may say; higher follows early errors
    hidden_colours: float = 0.3  # of the background's: those behind objects. Lower lets errors last
    # A shadow lets the background's slopes through, and so do the outlines of objects.
    passed_range: tuple[float, float] = (0.3, 1.0)  # their share: from no shadows to all
    least_clarity: float = 0.015  # mean clarity at which that share is halved, as on water
    shadow_odds: tuple[float, float] = (0.01, 2.0)  # the range of their learned odds on objects
    clear_change: float = 3.0  # deviations; smaller changes do not count towards that share
    pattern_radius: int = 4  # pixels that vote on whether the slopes around one show through
    most_shadow_odds: float = 10.0  # with those votes. Higher loses more dark, plain objects
    penumbra: float = 0.3  # of a shadow: its rim, whose slopes are as varied as an object's
    # Neighbours' errors are far from independent, so no pixel may outvote its neighbourhood,
    # and the log of the mixing weights counts only in part.
    log_odds_range: tuple[float, float] = (-2.0, 4.0)
    prior_power: float = 0.15
    quiet: float = 1.3  # deviations; pixels all within it get the least log-odds. Higher is faster

    # Light that changes locally. Higher values take more of it out, and more faint objects too.
    mild_light: float = 0.25  # the most that it changes a region, as a share of its brightness
    soft_outline: float = 0.2  # its new slopes at the outline over that change. A step gives 0.25
    relit_foreground: float = 0.1  # with less of the sample's foreground relit, no frame is tested

    # Shadows that are told by their shape. Looser values take more of them, and more dark clothes.
    deepest_shadow: float = 0.18  # the least share of the light that the sky leaves on the ground
    shadow_tint: float = 10.0  # levels by which its chroma may differ from the ground's
    shadow_roughness: float = 0.1  # its new slopes, over its brightness
    shaded_foreground: float = 0.06  # with less of the sample's foreground such, none is looked for

    # The field. Lengths are pixels of a picture of `usual_side`. A higher tau gives fewer specks
    # and holes, and loses more small objects.
    usual_side: int = 200
    tau_per_radius: float = 0.8  # for each pixel of the typical object's radius...
    largest_radius: float = 11.0  # ...up to this one
    least_objects: float = 5e-4  # of all pixels; less foreground is no evidence of its size
    tau_per_clutter: float = 340.0  # times the share that only looks like foreground...
    # ...within this range. Missed parts of objects count too, and a stronger field misses more.
    clutter_range: tuple[float, float] = (0.01, 0.06)
    clutter_log_odds: float = 0.8  # against foreground where the local share tops that range
    clutter_radius: float = 0.06  # sides; of that local share. Smaller counts objects' own fringes
    edge: float = 0.16  # W; a step between neighbours that halves their bond...
    edge_deviations: float = 2.5  # ...together with this many deviations of the slopes
    weakest_bond: float = 0.15  # of tau, across the sharpest edge
    speck_bond: float = 1.4  # but no less than this, which erases a speck of two pixels
    fringe: float = 0.3  # of a neighbour's residual; an outline pixel below it is mostly background
    sweeps_per_tau: float = 1.5  # of the solver; fewer are faster, and leave false patches
    sweep_range: tuple[int, int] = (8, 24)
    bond_in_time: float = 0.1  # of tau, for a pixel that does not change

    # Small objects in shrunk frames, which are labelled again at full size.
    small_change: float = 2.5  # deviations of a modelled pixel that earn a look; lower is slower
    small_areas: tuple[int, int] = (1, 400)  # modelled pixels
    most_small: int = 32  # in a frame; it bounds the time

    # EM.
    most_iterations: int = 6
    tolerance: float = 0.05  # the share of the foreground that may still change its label
    free_directions: int = 2  # of the rank, beside the lights. More absorb slow objects
    sway_share: float = 0.17  # of a pattern's variance: that of its local mean as it sways
    sway_odds: float = 0.3  # on an object where that mean is unchanged. Lower loses faint ones
    highest_rank: int = 6
    margin: int = 2  # pixels around the foreground that do not count as background either
    suspect_weight: float = 0.14  # near what only the field keeps out; squared near a patch of it
    hidden_weight: float = 0.1  # of the earlier background, where a frame does not show it

    # Warnings.
    few_frames: int = 10
    most_foreground: float = 0.45  # of the picture...
    long_stretch: float = 0.1  # ...through this share of the clip, or 100 frames
    least_contrast: float = 4.5  # W over the noise where the objects are; see `least_ratio`
    most_clutter: float = 0.04  # of the picture
    most_unrest: float = 4.0  # the variance of the slopes over the background's own
    most_hidden: float = 0.01  # of the picture: covered in nearly all sampled frames


SETTINGS = VideoSettings()
