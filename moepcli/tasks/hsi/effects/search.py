"""Finding stripes in turn with the low-rank fit, so that they stay out of its basis."""

import math
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from moepcli.arrays import Array, Floats, Integers, Mask
from moepcli.tasks.hsi.effects import finders
from moepcli.tasks.hsi.effects.backfit import Evidence, backfit, without
from moepcli.tasks.hsi.effects.effect import Effects
from moepcli.tasks.hsi.effects.groups import (
    COLUMNS,
    ROWS,
    CurvedLines,
    Lines,
    grid_axes,
    has_long_lines,
)
from moepcli.tasks.hsi.effects.lines.detection import (
    are_visible,
    find_stripes,
    lowers_log_determinant,
)
from moepcli.tasks.hsi.effects.lines.drift import Drift, drifting_bands
from moepcli.tasks.hsi.effects.lines.reading import survey_lines
from moepcli.tasks.hsi.effects.patterns.angles import differ_by_band, oblique_lines, rough_angle
from moepcli.tasks.hsi.effects.patterns.bends import bent_lines
from moepcli.tasks.hsi.effects.scene import ScaledScene, SignalModel, Subgrid
from moepcli.tasks.hsi.effects.settings import SETTINGS
from moepcli.tasks.hsi.effects.statistics import fit_lines, has_odd_lines
from moepcli.tasks.hsi.effects.stripes import Stripes
from moepcli.tasks.hsi.effects.view import View, central_window
from moepcli.tasks.hsi.source import seen_pixels


@dataclass(frozen=True)
class StripeSearch:
    """What is known so far.

    `measured` holds the sample's values, and `sample` is as the last step left it. `patterns` are
    the effects that need no fit. `directions` may have stripes, and the view `suggested` some of
    them. `pending` have not been ruled out by a fit, and `stripes` were found on the sample, as
    were the `drifting` bands.
    """

    scene: ScaledScene
    measured: Floats
    sample: Subgrid
    choice: str | float
    patterns: Effects = field(default_factory=Effects)
    directions: tuple[Lines, ...] = ()
    suggested: tuple[Lines, ...] = ()
    pending: tuple[Lines, ...] = ()
    stripes: dict[Lines, Stripes] = field(default_factory=dict)
    drifting: dict[Lines, Mask] = field(default_factory=dict)
    fits_seen: int = 0

    @classmethod
    def start(
        cls, scene: ScaledScene, sample: Floats, rows: Integers, cols: Integers, choice: str | float
    ) -> Self:
        """Find what needs no fit: banding, waves and the direction of the stripes.

        Parameters
        ----------
        scene
            The whole cube, of which a window is read.
        sample, rows, cols
            The scaled cube at these rows and columns.
        choice
            "auto", "columns", "rows", "off", or the stripes' degrees from the columns.
        """
        if not isinstance(choice, str):
            choice = {0.0: "columns", 90.0: "rows"}.get(choice % 180, choice)
        subgrid = Subgrid(sample, rows, cols)
        axes = grid_axes(scene.shape, choice)
        roomy = min(scene.shape[:2]) >= SETTINGS.shortest_line
        if not scene.eligible.any() or not (axes or (roomy and not isinstance(choice, str))):
            return cls(scene, sample, subgrid, "off")
        evidence = Evidence(scene, subgrid, central_window(scene, subgrid), choice, Effects())
        evidence = backfit(finders.BEFORE_FIT, evidence)
        patterns, view, subgrid = evidence.found, evidence.view, evidence.sample
        directions = [Lines.of_grid(scene.shape, axis) for axis in axes]
        suggested = [
            lines for lines in directions if choice != "auto" or view.suggests_stripes(lines.axis)
        ]
        curved: list[Lines] = []
        if scene.detectors is not None and (scene.detectors >= 0).any():
            curved = [CurvedLines.of_detectors(scene.detectors)]
        elif choice == "auto" or not isinstance(choice, str):
            oblique = _find_oblique(
                scene, view, subgrid, None if choice == "auto" else float(choice)
            )
            if choice == "auto":
                found = (bent_lines(evidence.scene, view, a) for a in axes)
                curved += [lines for lines in found if lines][:1]
            if not curved:
                directions, suggested = oblique + directions, oblique + suggested
        if curved:  # what the view showed along the grid was a trace of these
            suggested = [lines for lines in suggested if lines.axis != curved[0].axis]
        # Oblique lines that differ only as the scene's spectra do may be crop rows. They are left
        # to the stricter tests of stripes that bands share.
        pending = [
            x for x in directions if not x.oblique or choice != "auto" or differ_by_band(view, x)
        ]
        directions, suggested, pending = (curved + x for x in (directions, suggested, pending))
        return cls(
            scene, sample, subgrid, choice, patterns, (*directions,), (*suggested,), (*pending,)
        )

    def renew(
        self, sample: Floats, signal: Floats, spectra: Floats, deviations: Floats
    ) -> tuple[Self, Floats, Floats]:
        """Look again, given the fit's `signal` and the `spectra` that may explain a line.

        Returns
        -------
        search
            The search, with what this look found.
        destriped
            The sample less its stripes; `sample` itself if it has none.
        moves
            How each pixel's coefficients of `spectra` should move.
        """
        rows, cols = self.sample.rows, self.sample.cols
        raw = without(self.patterns, Subgrid(sample, rows, cols))
        moves = np.zeros((*sample.shape[:2], spectra.shape[1]), np.float32)
        found, fitted = dict(self.stripes), bool(spectra.size)
        pending = (
            self._screened(signal, deviations)
            if fitted
            else [x for x in self.suggested if x in self.pending]
        )
        uneven = set(self.drifting)
        for lines in list(pending):
            confirmed = found.pop(lines, None) is not None and self.fits_seen > 0
            data = without(Effects((*found.values(),)), raw).values
            numbers = lines.numbers(rows, cols)
            stripes, line_moves = self._look(lines, data, signal, spectra, deviations)
            if fitted and are_visible(stripes, deviations):
                uneven.add(lines)  # a stripe that drifts is not made smoother by losing its mean
                stripes = stripes.where_smoother(Subgrid(data, rows, cols))
            if not are_visible(stripes, deviations):
                pending.remove(lines)
            elif confirmed or lowers_log_determinant(stripes, data, numbers):
                found[lines] = stripes
                moves += line_moves[numbers]
        destriped = without(Effects((*found.values(),)), raw)
        drifting = {}
        for lines in (x for x in self.suggested if fitted and not x.oblique):
            if lines not in found and lines not in uneven:
                continue
            residuals = destriped.values - signal
            bands = drifting_bands(residuals, deviations, lines.axis) & self.scene.eligible
            bands |= self.drifting.get(lines, False)
            if bands.any():
                drifting[lines] = bands
                drift = Drift.find(residuals, deviations, bands, lines, (rows, cols))
                destriped = without(Effects((drift,)), destriped)
        search = replace(self, measured=sample, sample=destriped, stripes=found, drifting=drifting)
        if fitted:  # only a look with the scene taken out can rule stripes out
            search = replace(search, pending=(*pending,), fits_seen=self.fits_seen + 1)
        return search, destriped.values, moves

    def steady(self, scene: ScaledScene, lines: Lines) -> ScaledScene:
        """The scene, less the bands that drift on these lines: no one correction fits them."""
        drifting = self.drifting.get(lines)
        if drifting is None:
            return scene
        return replace(scene, eligible=scene.eligible & ~drifting)

    def _screened(self, signal: Floats, deviations: Floats) -> list[Lines]:
        """The pending directions, less those that a cheap test of the residuals clears."""
        known = {*self.stripes, *self.suggested}
        new = [x.axis for x in self.pending if x not in known]
        axes = [axis for axis in new if has_long_lines(signal.shape, axis)]
        if axes:
            axes = has_odd_lines(self.sample.values - signal, deviations, axes)
        return [x for x in self.pending if x in known or x.axis in axes]

    def _look(
        self, lines: Lines, data: Floats, signal: Floats, spectra: Floats, deviations: Floats
    ) -> tuple[Stripes, Floats]:
        """Stripes and moves for all of the scene's lines; none for rows or columns not sampled."""
        scene, sample, faint = self.steady(self.scene, lines), self.sample, lines in self.suggested
        if not lines.oblique:
            places = sample.places(lines.axis)
            numbers: Integers = np.expand_dims(np.arange(len(places)), 1 - lines.axis)
            fits = fit_lines(data, signal, deviations, numbers, len(places))
            own, moves = find_stripes(fits, lines, spectra, deviations, scene, faint=faint)
            factor, shift, dead, used, moves = (
                _scattered(values, places, lines.count, otherwise)
                for values, otherwise in (
                    (own.factor, 1),
                    (own.shift, 0),
                    (own.dead, 0),
                    (own.used, 0),
                    (moves, 0),
                )
            )
            return Stripes(lines, factor, shift, dead, used), moves
        if data.shape[:2] == scene.shape[:2]:
            numbers = lines.numbers(sample.rows, sample.cols)
            numbers = np.where(seen_pixels(data), numbers, -1)
            fits = fit_lines(data, signal, deviations, numbers, lines.count)
            return find_stripes(fits, lines, spectra, deviations, scene, faint=faint)
        # Scattered tiles hold too little of each oblique line, so the scene is read.
        offset = signal.mean((0, 1), dtype=np.float64)
        model = SignalModel.linear(spectra.astype(np.float64), offset, deviations)
        stripes, moves = survey_lines(scene, model, self.patterns, lines, faint=faint, effort=0.5)
        return stripes, np.zeros_like(moves)


def _scattered(values: Array, places: Integers, count: int, otherwise: int) -> Array:
    full = np.full((count, *values.shape[1:]), otherwise, values.dtype)
    full[places] = values
    return full


def _find_oblique(
    scene: ScaledScene, view: View, sample: Subgrid, degrees: float | None
) -> list[Lines]:
    angle = rough_angle(view) if degrees is None else math.radians(degrees)
    if angle is None:
        return []
    tolerance = math.radians(SETTINGS.angle_tolerance[degrees is not None])
    if lines := oblique_lines(view, sample, scene.shape, angle, tolerance):
        return [lines]
    nearest = COLUMNS if abs(math.tan(angle)) < 1 else ROWS
    return [] if degrees is None else [Lines.of_grid(scene.shape, nearest)]
