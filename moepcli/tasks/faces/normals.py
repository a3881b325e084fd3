"""Photometric stereo (Woodham, 1980): normals and albedo from the model and known lights.

Where light j of strength s_j and direction l_j reaches pixel i, the model's signal is

    u_i . v_j = s_j * albedo_i * (n_i . l_j + a) + b,

with a the ambient light as a share of the direct light, as the shadows show it, and b the camera's
black level, which unlike light does not grow with the albedo. The signal has no cast shadows,
highlights or clipping, so least squares is enough.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from moepcli.arrays import Floats
from moepcli.errors import InputError
from moepcli.runtime.threads import blocks, parallel_map
from moepcli.solver.factors.least_squares import improve_rows
from moepcli.tasks.faces.photos import Grid
from moepcli.tasks.faces.restore import LitSet
from moepcli.tasks.faces.settings import POINT_LIGHT_RANK, SETTINGS
from moepcli.tasks.faces.shading import in_units


@dataclass(frozen=True)
class Lamps:
    """The known lights: a unit vector towards each, as photographs x 3, and its strength."""

    directions: Floats
    strengths: Floats

    @classmethod
    def of(cls, table: ArrayLike, count: int) -> Self:
        """From a row for each of `count` photographs: x, y, z and an optional strength."""
        try:
            rows = np.asarray(table, np.float64)
        except (TypeError, ValueError):
            rows = np.empty(0)
        if rows.ndim != 2 or rows.shape[1] not in (3, 4):
            raise InputError("the lights need a row each of x, y, z and an optional strength")
        if len(rows) != count:
            raise InputError(
                f"there are {len(rows)} lights for {count} images; give one for each, in order"
            )
        lengths = np.hypot.reduce(rows[:, :3], 1)
        strengths = rows[:, 3] if rows.shape[1] == 4 else np.ones(count)
        if not (is_sound := np.isfinite(rows).all(1) & (lengths > 0) & (strengths > 0)).all():
            raise InputError(
                f"light {is_sound.argmin() + 1} of {count} needs a finite direction that is not "
                "zero, and a strength above zero"
            )
        directions = rows[:, :3] / lengths[:, None]
        extents = np.linalg.svd(directions, compute_uv=False)
        if count < POINT_LIGHT_RANK or extents[-1] < SETTINGS.least_light_spread * extents[0]:
            raise InputError(
                "the lights lie in one plane, which leaves the normals undetermined; "
                "add a photograph lit from outside it"
            )
        return cls(directions, strengths)


@dataclass(frozen=True)
class Surface:
    """`normals` is rows x cols x 3, in the lights' axes; `albedo` is rows x cols x channels.

    `mismatch` is the share of each photograph's signal that its given light leaves unexplained.
    """

    normals: Floats
    albedo: Floats
    mismatch: Floats
    ambient_share: float
    black_level: float

    def added_to(self, summary: dict[str, Any]) -> dict[str, Any]:
        names, warnings = summary["images"], list(summary["warnings"])
        if wrong := np.count_nonzero(self.mismatch > SETTINGS.light_mismatch):
            warnings.append(
                f"{wrong} of {len(names)} images, "
                f"most of all image {names[self.mismatch.argmax()]}, do not look lit as their "
                "lights say; check the order, directions and strengths of the lights"
            )
        if summary["rank"] < POINT_LIGHT_RANK:
            warnings.append(
                f"rank {summary['rank']} cannot hold a surface's normals; use 3 or more"
            )
        return summary | {
            "light_mismatch": self.mismatch.tolist(),
            "ambient_share": self.ambient_share,
            "black_level": self.black_level,
            "warnings": warnings,
        }


def find_surface(lit: LitSet, lamps: Lamps) -> Surface:
    """Learn the ambient share and each light's weight on the grid, and then solve every pixel."""
    model, mask = lit.model, lit.photos.mask
    rows, cols, channels = lit.photos.shape
    basis = model.basis if mask is None else np.where(mask[..., None, None], model.basis, np.nan)
    # Each pixel's coefficients, and then its ambient light.
    pixels = np.concatenate([basis, model.ambient[..., None]], 3)
    grid = Grid.over(lit.photos)
    sample = pixels[np.ix_(grid.rows, grid.cols)].reshape(-1, *pixels.shape[2:])
    pixels = pixels.reshape(-1, *pixels.shape[2:])
    strengths = lamps.strengths / lamps.strengths.mean()

    def images_of(part: Floats, black: float) -> tuple[Floats, Floats]:
        """The signal and the floor for lights of equal strength: pixels x channels x images."""
        signal, floor = part[..., :-1] @ lit.lights.weights.T, part[..., -1:] * lit.lights.gains
        return (signal - black) / strengths, np.fmax(floor - black, 0) / strengths

    photographs = in_units(lit.photos.on_grid(grid), model.unit).reshape(*sample.shape[:2], -1)
    seen = np.flatnonzero(~np.isnan(sample[:, 0, 0]))
    few = seen[:: len(seen) // SETTINGS.matching_pixels | 1]
    shown = photographs[few].mean(1)

    def loss_with(black: float) -> float:
        """A heavy-tailed loss of the photographs against the surface that this level gives."""
        images = images_of(sample[few], black)
        expected = _Stereo.fitted(lamps, *images)[0].rendered(*images) * strengths + black
        losses = np.log(np.abs(shown - expected) + model.typical)
        return float(np.nansum(losses)) / (int(np.count_nonzero(~np.isnan(losses))) or 1)

    black = _black_level(loss_with, shown, model.typical)
    stereo, mismatch = _Stereo.fitted(lamps, *images_of(sample, black))
    parts = parallel_map(
        lambda part: stereo.solve(*images_of(pixels[part], black))[:2],
        blocks(len(pixels), max(SETTINGS.strip_entries // (channels * len(strengths)), 1)),
    )
    normals, albedo = (np.concatenate(x).reshape(rows, cols, -1) for x in zip(*parts, strict=True))
    albedo *= model.unit / lamps.strengths.mean()
    dtype = np.result_type(lit.photos.stack.dtype, np.float32)
    maps = normals.astype(np.float32), albedo.astype(dtype)
    return Surface(*maps, mismatch, stereo.ambient_share, black * model.unit + model.pedestal)


def _black_level(loss_with: Callable[[float], float], shown: Floats, typical: float) -> float:
    """The best level from 0 up to the darkest values, by ternary search; else 0."""
    seen = shown[~np.isnan(shown)]
    darkest = float(np.quantile(seen, SETTINGS.dark_quantile)) if seen.size else 0.0
    if darkest <= typical:
        return 0.0
    low, high = 0.0, darkest + SETTINGS.outlier_errors * typical
    for _ in range(SETTINGS.black_steps):
        if high - low > typical / 2:
            lower, upper = (2 * low + high) / 3, (low + 2 * high) / 3
            low, high = (low, upper) if loss_with(lower) < loss_with(upper) else (lower, high)
    black = (low + high) / 2
    return black if loss_with(0) - loss_with(black) > SETTINGS.least_black_gain else 0.0


@dataclass(frozen=True)
class _Stereo:
    """The lights' directions, a weight for each, and the ambient share a."""

    directions: Floats
    weights: Floats
    ambient_share: float

    @classmethod
    def fitted(cls, lamps: Lamps, signal: Floats, floor: Floats) -> tuple["_Stereo", Floats]:
        """With each light's mismatch."""
        stereo = _Stereo(lamps.directions, np.ones(len(lamps.directions)), 0.0)
        for _ in range(SETTINGS.normal_steps):
            stereo, mismatch = stereo.refitted(signal, floor)
        return stereo, mismatch

    def rendered(self, signal: Floats, floor: Floats) -> Floats:
        """The grey pixels x images that the solved surface shows, attached shadows included."""
        normals, albedo, _ = self.solve(signal, floor)
        shading = np.maximum(self._shading(normals), self.ambient_share)
        return np.asarray(albedo.mean(1, keepdims=True) * shading)

    def solve(self, signal: Floats, floor: Floats) -> tuple[Floats, Floats, Floats]:
        """Normals, albedos, and the weights that each pixel gave the photographs."""
        grey, grey_floor = signal.mean(1), floor.mean(1)
        scaled: Floats = np.zeros((len(grey), 3))  # albedo times normal
        for _ in range(SETTINGS.normal_steps):
            is_lit = (grey > grey_floor) & (scaled @ self.directions.T >= 0)
            weights = np.where(is_lit, 1, SETTINGS.shadow_weight) * self.weights * ~np.isnan(grey)
            direct = grey - self.ambient_share * np.linalg.norm(scaled, axis=1, keepdims=True)
            scaled = improve_rows(direct, scaled, self.directions, weights)
        with np.errstate(divide="ignore", invalid="ignore"):  # a black pixel has no normal
            normals = scaled / np.linalg.norm(scaled, axis=1, keepdims=True)
            shading = self._shading(normals)
            energy = np.sum(weights * shading**2, 1, keepdims=True)
            albedo = np.einsum("icj,ij->ic", signal, weights * shading) / energy
        is_black = np.isnan(albedo) & ~np.isnan(grey[:, :1])
        return normals, np.where(is_black, 0, np.maximum(albedo, 0)), weights

    def refitted(self, signal: Floats, floor: Floats) -> tuple["_Stereo", Floats]:
        """A new ambient share and Cauchy weights for the lights; and each light's mismatch."""
        normals, albedo, _ = self.solve(signal, floor)
        albedo = albedo.mean(1, keepdims=True)
        grey, grey_floor = signal.mean(1), floor.mean(1)
        shown = np.maximum(grey, grey_floor)
        expected = np.maximum(albedo * self._shading(normals), grey_floor)
        errors, energies = (np.nansum(x**2, 0) for x in (shown - expected, shown))
        # Measured against the usual photograph at least, or every grazing light would be wrong.
        usual = max(float(np.median(energies)), np.finfo(float).tiny)
        mismatch = np.sqrt(errors / np.maximum(energies, usual))
        weights = 1 / (1 + (mismatch / (np.median(mismatch) + SETTINGS.resolution)) ** 2)
        in_shadow = grey < grey_floor
        total = np.sum(albedo * in_shadow, where=in_shadow)
        share = float(grey_floor[in_shadow].sum() / total) if total > 0 else 0.0
        return _Stereo(self.directions, weights, share), mismatch

    def _shading(self, normals: Floats) -> Floats:
        return np.asarray(normals @ self.directions.T + self.ambient_share)
