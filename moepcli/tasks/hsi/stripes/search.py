"""Finding stripes in turn with the low-rank fit, so that they stay out of its basis."""

import math
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from moepcli.arrays import Array, Floats, Integers, Mask
from moepcli.tasks.hsi.source import seen_pixels
from moepcli.tasks.hsi.stripes.detection import find_stripes, simplify, stand_out
from moepcli.tasks.hsi.stripes.drift import Drift, drifting_bands
from moepcli.tasks.hsi.stripes.geometry import COLUMNS, ROWS, Lines, Stripes
from moepcli.tasks.hsi.stripes.lines import fit_lines, has_odd_lines
from moepcli.tasks.hsi.stripes.prefit.angles import differ_by_band, oblique_lines, rough_angle
from moepcli.tasks.hsi.stripes.prefit.banding import find_banding
from moepcli.tasks.hsi.stripes.prefit.jitter import find_jittering_wave
from moepcli.tasks.hsi.stripes.prefit.view import Crossing, View, central_window
from moepcli.tasks.hsi.stripes.prefit.waves import find_waves
from moepcli.tasks.hsi.stripes.reading import survey_lines
from moepcli.tasks.hsi.stripes.removal import SceneStripes
from moepcli.tasks.hsi.stripes.scene import Scene, SignalModel
from moepcli.tasks.hsi.stripes.settings import SETTINGS

_AXES = {"auto": [COLUMNS, ROWS], "columns": [COLUMNS], "rows": [ROWS], "off": []}


@dataclass(frozen=True)
class StripeSearch:
    """What is known so far.

    `sample` is as the last step left it. `patterns` are the banding and the waves, which need no
    fit. `directions` may have stripes, and the view `suggested` some of them. `pending` have not
    been ruled out by a fit, and `stripes` were found on the sample, as were the `drifting` bands.
    """

    scene: Scene
    sample: Crossing
    patterns: SceneStripes = field(default_factory=SceneStripes)
    directions: tuple[Lines, ...] = ()
    suggested: tuple[Lines, ...] = ()
    pending: tuple[Lines, ...] = ()
    stripes: dict[Lines, Stripes] = field(default_factory=dict)
    drifting: dict[Lines, Mask] = field(default_factory=dict)
    fits_seen: int = 0

    @classmethod
    def start(
        cls, scene: Scene, sample: Floats, rows: Integers, cols: Integers, choice: str | float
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
        crossing = Crossing(sample, rows, cols)
        axes = [a for a in _AXES.get(str(choice), []) if _long_enough(scene.shape, a)]
        roomy = min(scene.shape[:2]) >= SETTINGS.shortest_line
        if not scene.eligible.any() or not (axes or (roomy and not isinstance(choice, str))):
            return cls(scene, crossing)
        view = View.of(central_window(scene, crossing), scene.eligible)
        patterns, view = _find_patterns(scene, view, crossing, axes, waves=choice == "auto")
        crossing = _without(patterns, crossing)
        directions = [Lines.of_grid(scene.shape, axis) for axis in axes]
        suggested = [
            lines for lines in directions if choice != "auto" or view.suggests_stripes(lines.axis)
        ]
        if choice == "auto" or not isinstance(choice, str):
            oblique = _find_oblique(
                scene, view, crossing, None if choice == "auto" else float(choice)
            )
            directions, suggested = oblique + directions, oblique + suggested
        # Oblique lines that differ only as the scene's spectra do may be crop rows. They are left
        # to the stricter tests of stripes that bands share.
        pending = [
            x for x in directions if not x.oblique or choice != "auto" or differ_by_band(view, x)
        ]
        return cls(scene, crossing, patterns, (*directions,), (*suggested,), (*pending,))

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
        raw = _without(self.patterns, Crossing(sample, rows, cols))
        moves = np.zeros((*sample.shape[:2], spectra.shape[1]), np.float32)
        found, fitted = dict(self.stripes), bool(spectra.size)
        pending = (
            self._screened(signal, deviations)
            if fitted
            else [x for x in self.suggested if x in self.pending]
        )
        for lines in list(pending):
            confirmed = found.pop(lines, None) is not None and self.fits_seen > 0
            data = _without(SceneStripes([*found.values()]), raw).values
            numbers = lines.numbers(rows, cols)
            stripes, line_moves = self._look(lines, data, signal, spectra, deviations)
            if not stand_out(stripes, deviations):
                pending.remove(lines)
            elif confirmed or simplify(stripes, data, numbers):
                found[lines] = stripes
                moves += line_moves[numbers]
        destriped = _without(SceneStripes([*found.values()]), raw)
        drifting = {}
        for lines in (x for x in self.suggested if fitted and not x.oblique):
            if lines not in found and lines not in self.drifting:
                continue
            residuals = destriped.values - signal
            bands = drifting_bands(residuals, deviations, lines.axis) & self.scene.eligible
            bands |= self.drifting.get(lines, False)
            if bands.any():
                drifting[lines] = bands
                drift = Drift.find(residuals, deviations, bands, lines, (rows, cols))
                destriped = _without(SceneStripes(drifts=[drift]), destriped)
        search = replace(self, sample=destriped, stripes=found, drifting=drifting)
        if fitted:  # only a look with the scene taken out can rule stripes out
            search = replace(search, pending=(*pending,), fits_seen=self.fits_seen + 1)
        return search, destriped.values, moves

    def steady(self, scene: Scene, lines: Lines) -> Scene:
        """The scene, less the bands that drift on these lines: no one correction fits them."""
        drifting = self.drifting.get(lines)
        if drifting is None:
            return scene
        return replace(scene, eligible=scene.eligible & ~drifting)

    def _screened(self, signal: Floats, deviations: Floats) -> list[Lines]:
        """The pending directions, less those that a cheap test of the residuals clears."""
        known = {*self.stripes, *self.suggested}
        new = [x.axis for x in self.pending if x not in known]
        axes = [axis for axis in new if _long_enough(signal.shape, axis)]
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
            own, moves = find_stripes(fits, lines, spectra, deviations, scene.eligible, faint=faint)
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
            return find_stripes(fits, lines, spectra, deviations, scene.eligible, faint=faint)
        # Scattered tiles hold too little of each oblique line, so the scene is read.
        offset = signal.mean((0, 1), dtype=np.float64)
        model = SignalModel.linear(spectra.astype(np.float64), offset, deviations)
        stripes, moves = survey_lines(scene, model, self.patterns, lines, faint=faint, effort=0.5)
        return stripes, np.zeros_like(moves)


def _scattered(values: Array, places: Integers, count: int, otherwise: int) -> Array:
    full = np.full((count, *values.shape[1:]), otherwise, values.dtype)
    full[places] = values
    return full


def _long_enough(shape: tuple[int, ...], axis: int) -> bool:
    return shape[axis] >= SETTINGS.fewest_lines and shape[1 - axis] >= SETTINGS.shortest_line


def _without(stripes: SceneStripes, part: Crossing) -> Crossing:
    if not stripes.present:
        return part
    values = part.values.copy()
    stripes.undo_in_bands(values, part.rows, part.cols)
    return replace(part, values=values)


def _less(scene: Scene, stripes: SceneStripes) -> Scene:
    def read(rows: Integers, cols: Integers) -> Floats:
        values = scene.read(rows, cols)
        stripes.undo_in_bands(values, rows, cols)
        return values

    return replace(scene, read=read)


def _find_patterns(
    scene: Scene, view: View, sample: Crossing, axes: list[int], *, waves: bool
) -> tuple[SceneStripes, View]:
    """Banding, then waves, and the view without them."""
    window = view.window
    patterns = SceneStripes([found for a in axes if (found := find_banding(scene, view, a))])
    if patterns.present:
        view = View.of(_without(patterns, window), scene.eligible)
    for find in (find_waves, find_jittering_wave) if waves else ():
        if interference := find(_less(scene, patterns), view, _without(patterns, sample)):
            patterns = replace(patterns, waves=[*patterns.waves, interference])
            view = View.of(_without(patterns, window), scene.eligible)
    return patterns, view


def _find_oblique(scene: Scene, view: View, sample: Crossing, degrees: float | None) -> list[Lines]:
    angle = rough_angle(view) if degrees is None else math.radians(degrees)
    if angle is None:
        return []
    doubt = math.radians(SETTINGS.angle_doubt[degrees is not None])
    if lines := oblique_lines(view, sample, scene.shape, angle, doubt):
        return [lines]
    nearest = COLUMNS if abs(math.tan(angle)) < 1 else ROWS
    return [] if degrees is None else [Lines.of_grid(scene.shape, nearest)]
