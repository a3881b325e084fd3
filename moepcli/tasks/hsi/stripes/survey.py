"""Finding the stripes of a whole scene under the fitted model."""

from dataclasses import replace

import numpy as np

from moepcli.tasks.hsi.source import in_runs, seen_pixels
from moepcli.tasks.hsi.stripes.common import find_common_stripes, has_common_stripes
from moepcli.tasks.hsi.stripes.detection import scene_directions, stand_out
from moepcli.tasks.hsi.stripes.geometry import COLUMNS, Lines, Stripes
from moepcli.tasks.hsi.stripes.lines import has_odd_lines
from moepcli.tasks.hsi.stripes.reading import (
    coefficient_images,
    survey_drift,
    survey_lines,
    upright,
)
from moepcli.tasks.hsi.stripes.removal import SceneStripes
from moepcli.tasks.hsi.stripes.scene import Scene, SignalModel
from moepcli.tasks.hsi.stripes.search import StripeSearch
from moepcli.tasks.hsi.stripes.settings import SETTINGS
from moepcli.tasks.hsi.stripes.shared import find_shared_stripes, hold_throughout

_COMMON_KINDS = 2  # a gain and an offset


def survey(scene: Scene, model: SignalModel, search: StripeSearch) -> SceneStripes:
    """The whole scene's stripes. Lines are read only where the search or a screen gives reason.

    Parameters
    ----------
    scene
        The cube.
    model
        The fit, or a saved model.
    search
        As `start` or the last `renew` left it.
    """
    found = search.patterns
    for lines in search.directions:
        if _worth_reading(scene, model, search, found, lines):
            steady = search.steady(scene, lines)
            stripes, _ = survey_lines(steady, model, found, lines, faint=lines in search.suggested)
            if stand_out(stripes, model.deviations):
                found = replace(found, of_bands=[*found.of_bands, stripes])
    for lines, bands in search.drifting.items():
        drift = survey_drift(scene, model, found, lines, bands)
        found = replace(found, drifts=[*found.drifts, drift])
    if search.suggested and scene.eligible.mean() > 0.5:
        found = _with_shared(scene, model, search, found)
    return found


def _worth_reading(
    scene: Scene, model: SignalModel, search: StripeSearch, found: SceneStripes, lines: Lines
) -> bool:
    untried = not search.fits_seen and lines in search.suggested and lines in search.pending
    if lines in search.stripes or untried:
        return True
    if lines.oblique:
        return False
    # A few whole rows show every column. Every row would take a pass over the scene.
    if lines.axis == COLUMNS:
        rows = in_runs(np.arange(scene.shape[0]), SETTINGS.screen_length, 2)
        cols = np.arange(scene.shape[1])
        data = scene.read(rows, cols)
        found.undo_in_bands(data, rows, cols)
    elif search.fits_seen:
        return False
    else:
        data = search.sample.values
    basis = model.basis[:, : scene_directions(model.basis)]
    coefficients = SignalModel.linear(basis, model.offset, model.deviations).project(data)
    signal = coefficients @ basis.T.astype(np.float32)
    residuals = data - signal
    residuals -= model.offset.astype(np.float32)
    return bool(has_odd_lines(residuals, model.deviations, [lines.axis]))


def _with_shared(
    scene: Scene, model: SignalModel, search: StripeSearch, found: SceneStripes
) -> SceneStripes:
    """Add the stripes that bands share: a common gain or offset first, and then any others."""
    sample, least = search.sample, SETTINGS.visible_shared
    whitened = model.basis / model.deviations[:, None]
    images = np.array(model.project(sample.values), np.float32)
    images[~seen_pixels(sample.values)] = np.nan
    for lines in (x for x in search.suggested if x.per_stripe == 1):
        if not lines.oblique:
            few = upright(images, lines, sample.rows, sample.cols)
            adjacent = sample.adjacent(lines.axis)
            if not (
                has_common_stripes(few, adjacent, model, scene.zero)
                or find_shared_stripes(few, lines, adjacent, model.basis, least)
            ):
                continue
        every = coefficient_images(scene, model, found, lines)
        own: list[Stripes] = []
        while (
            len(own) < _COMMON_KINDS
            and (common := find_common_stripes(every, lines, model, scene.zero))
            and hold_throughout(common, every, whitened)
        ):
            own.append(common)
            common.undo_on(every, np.arange(lines.count))
        adjacent = np.ones(lines.count - 1, bool)
        others = find_shared_stripes(every, lines, adjacent, model.basis, least / (1 + len(own)))
        if others and hold_throughout(others, every, whitened):
            own.append(others)
        found = replace(found, shared=found.shared + own)
    return found
