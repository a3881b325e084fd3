"""Finding the stripes of a whole scene under the fitted model."""

from functools import partial

import numpy as np

from moepcli.tasks.hsi.effects import finders
from moepcli.tasks.hsi.effects.backfit import Evidence, Finder, backfit
from moepcli.tasks.hsi.effects.effect import Effects
from moepcli.tasks.hsi.effects.groups import COLUMNS, Lines
from moepcli.tasks.hsi.effects.lines.common import find_common_stripes, has_common_stripes
from moepcli.tasks.hsi.effects.lines.detection import are_visible, scene_directions
from moepcli.tasks.hsi.effects.lines.drift import Drift
from moepcli.tasks.hsi.effects.lines.reading import (
    coefficient_images,
    survey_drift,
    survey_lines,
    upright,
)
from moepcli.tasks.hsi.effects.lines.shared import find_shared_stripes, hold_throughout
from moepcli.tasks.hsi.effects.materials import KeptPattern
from moepcli.tasks.hsi.effects.scene import ScaledScene, SignalModel, Subgrid
from moepcli.tasks.hsi.effects.search import StripeSearch
from moepcli.tasks.hsi.effects.settings import SETTINGS
from moepcli.tasks.hsi.effects.statistics import has_odd_lines
from moepcli.tasks.hsi.effects.stripes import Stripes
from moepcli.tasks.hsi.source import in_runs, seen_pixels

_COMMON_KINDS = 2  # a gain and an offset


def survey(scene: ScaledScene, model: SignalModel, search: StripeSearch) -> Effects:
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
    steps: list[Finder] = [
        *(partial(_stripes, search, lines) for lines in search.directions),
        *(partial(_drift, search, lines) for lines in search.drifting),
        *(partial(_shared, search, lines) for lines in search.suggested if lines.per_stripe == 1),
        *finders.AFTER_FIT * (search.choice != "off"),
    ]
    sample = Subgrid(search.measured, search.sample.rows, search.sample.cols)
    return backfit(
        steps, Evidence(scene, sample, None, search.choice, search.patterns, model)
    ).found


def _stripes(search: StripeSearch, lines: Lines, evidence: Evidence) -> list[Stripes]:
    scene, model, found = evidence.measured_scene, evidence.model, evidence.found
    if not _worth_reading(scene, model, search, found, lines):
        return []
    steady = search.steady(scene, lines)
    stripes, _ = survey_lines(steady, model, found, lines, faint=lines in search.suggested)
    stripes = stripes.where_smoother(evidence.sample)
    return [stripes] if are_visible(stripes, model.deviations) else []


def _drift(search: StripeSearch, lines: Lines, evidence: Evidence) -> list[Drift]:
    scene, bands = evidence.measured_scene, search.drifting[lines]
    return [survey_drift(scene, evidence.model, evidence.found, lines, bands)]


def _worth_reading(
    scene: ScaledScene, model: SignalModel, search: StripeSearch, found: Effects, lines: Lines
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
        found.remove(data, rows, cols)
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


def _shared(search: StripeSearch, lines: Lines, evidence: Evidence) -> list[Stripes]:
    """The stripes that bands share: a common gain or offset first, and then any others."""
    scene, model = evidence.measured_scene, evidence.model
    sample, least = search.sample, SETTINGS.visible_shared
    kept = (x for x in evidence.found.members if isinstance(x, KeptPattern))
    if scene.eligible.mean() <= 0.5 or any(abs(x.angle - lines.angle) % 180 < 2 for x in kept):
        return []
    if not lines.oblique:
        images = np.array(model.project(sample.values), np.float32)
        images[~seen_pixels(sample.values)] = np.nan
        few, adjacent = (
            upright(images, lines, sample.rows, sample.cols),
            sample.adjacent(lines.axis),
        )
        if not (
            has_common_stripes(few, adjacent, model, scene)
            or find_shared_stripes(few, lines, adjacent, model.basis, least)
        ):
            return []
    every = coefficient_images(scene, model, evidence.found, lines)
    whitened = model.basis / model.deviations[:, None]
    found: list[Stripes] = []
    while (
        len(found) < _COMMON_KINDS
        and (common := find_common_stripes(every, lines, model, scene))
        and hold_throughout(common, every, whitened)
    ):
        found.append(common)
        common.remove_on(every, np.arange(lines.count))
    adjacent = np.ones(lines.count - 1, bool)
    others = find_shared_stripes(every, lines, adjacent, model.basis, least / (1 + len(found)))
    return [*found, others] if others and hold_throughout(others, every, whitened) else found
