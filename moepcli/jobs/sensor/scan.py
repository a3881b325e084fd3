"""Opening a cube together with what the options add to it: references, variances and detectors."""

import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from moepcli.arrays import Array, Floats, Integers
from moepcli.cube_options import CubeOptions
from moepcli.errors import InputError
from moepcli.io.cube.axes import ASSUMED
from moepcli.io.cubes import Cube, in_new_units, open_cube
from moepcli.io.sensor_files import own_lookup_table, read_band_values, read_detectors
from moepcli.jobs.requests.hsi import CubeRequest
from moepcli.jobs.sensor.beside import find_lookup_tables, find_references, only_references
from moepcli.tasks.hsi.source import ArraySource
from moepcli.tasks.sensor.references import Calibration
from moepcli.tasks.sensor.rows import Rows, Scan
from moepcli.tasks.sensor.source import SensorSource, band_variances, check_variances, detector_map

_EXPOSURE = re.compile(r"tint\d?|exposure.*|integration.?time|shutter", re.IGNORECASE)


class OpenScan:
    """The fit reads `source` with `options`, and the outputs are made `like` that cube.

    `used` names the files that were used beside the input, by their roles.
    """

    def __init__(self, path: Path, request: CubeRequest, resources: ExitStack) -> None:
        self._request, self._resources = request, resources
        cube = self.cube = resources.enter_context(
            open_cube(path, dataset=request.dataset, axes=request.axes, nodata=request.nodata)
        )
        self.files, self.warnings = list(cube.files), cube.warnings
        self.used: dict[str, str] = {}
        calibration = self._calibration()
        self.source = SensorSource(cube, calibration, self._variance(), self._detectors())
        self.like = in_new_units(cube) if calibration else cube
        # Calibration has used up the level, which is one of raw counts.
        self.options: CubeOptions = (
            replace(request.cube, saturation=None) if calibration else request.cube
        )
        if cube.is_table:
            self.options = self.options.for_table(request.solver.method, self.warnings)

    def summary(self) -> dict[str, Any]:
        calibration = self.source.calibration
        sensor = {"files": self.used, "calibration": calibration and calibration.summary()}
        return {"input": self.cube.describe()} | ({"sensor": sensor} if self.used else {})

    def _calibration(self) -> Calibration | None:
        request, cube = self._request, self.cube
        given = {"dark": request.dark, "white": request.white}
        paths = {kind: path for kind, path in given.items() if path}
        if request.calibrate:
            paths |= only_references(cube, set(paths))
        if not paths:
            self._warn_of_unused_references()
            return None
        references = {kind: self._reference(kind, path) for kind, path in paths.items()}
        self._retract_unread({path.name for path in paths.values()})
        dark, white, white_dark = map(references.get, ("dark", "white", "whitedark"))
        calibration = Calibration(cube, dark, white, request.cube.saturation, white_dark)
        self.warnings += calibration.warnings
        return calibration

    def _retract_unread(self, used: set[str]) -> None:
        """Opening a folder has listed the files that are not the scan as not read."""
        for index, warning in enumerate(self.warnings):
            chosen, _, others = warning.partition(", and not ")
            if others and set(others.split(", ")) <= used:
                self.warnings[index] = chosen

    def _warn_of_unused_references(self) -> None:
        """Floats have most likely been calibrated, unless the scan's own folder was named."""
        found = find_references(self.cube) if self.cube.path.is_file() else {}
        names = [file.name for files in found.values() for file in files]
        if names and (self.cube.dtype.kind != "f" or {"dark", "white"} <= found.keys()):
            self.warnings.append(
                f"the references beside it ({', '.join(names[:3])}) were not used; if the scan is "
                "raw, give --calibrate, since calibrating the restored cube puts stripes back"
            )

    def _reference(self, kind: str, path: Path) -> Scan:
        self.used[kind] = str(path)
        if (spectrum := read_band_values(path, self.cube.shape[2])) is not None:
            self.files.append(path)
            return ArraySource(spectrum.reshape(1, 1, -1))
        reference = self._open_beside(path)
        ours, theirs = self.cube.metadata, reference.metadata
        if reference.shape[2] == self.cube.shape[2]:
            self._compare(path, reference)
        if (ours.multipliers() is None) != (theirs.multipliers() is None):
            self.warnings.append(
                f"only one of the scan and {path.name} has a scale factor; "
                "the stored values of both are used"
            )
        if reference.is_table and reference.shape[0] == self.cube.shape[1] > 1:
            return ArraySource(reference.read(0, reference.shape[0]).swapaxes(0, 1))
        return reference

    def _compare(self, path: Path, reference: Cube) -> None:
        ours, theirs = self.cube.metadata, reference.metadata
        if (
            ours.wavelengths is not None
            and theirs.wavelengths is not None
            and ours.wavelength_units == theirs.wavelength_units
            and not np.allclose(ours.wavelengths, theirs.wavelengths, rtol=0.01, equal_nan=True)
        ):
            raise InputError(f"{path}: has other wavelengths than the scan; give its own reference")
        for key, text in ours.extras.items():
            if _EXPOSURE.fullmatch(key) and theirs.extras.get(key, text) != text:
                self.warnings.append(
                    f"{path.name} has {key[:30]} {theirs.extras[key][:20]} and the scan "
                    f"{text[:20]}; exposures are not corrected, so the reflectance is off in scale"
                )

    def _open_beside(self, path: Path) -> Cube:
        """What does not record its axes or its choice of array is read as the input is."""
        cube, request = self.cube, self._request
        other = self._resources.enter_context(_opened(path, request.dataset))
        if other.axes.source == ASSUMED and (other.format, other.is_table) == (
            cube.format,
            cube.is_table,
        ):
            other = self._resources.enter_context(
                open_cube(path, dataset=other.dataset, axes=cube.axes.order)
            )
        self.files += other.files
        return other

    def _variance(self) -> Rows | None:
        path, cube = self._request.variance, self.cube
        if not isinstance(path, Path):
            return None if path else cube.variance
        self.used["variance"] = str(path)
        if (values := read_band_values(path, cube.shape[2])) is not None:
            self.files.append(path)
            with _naming(path):
                return band_variances(values, cube.shape[2])
        other = self._open_beside(path)
        if other.files == cube.files and other.dataset == cube.dataset and not other.variance:
            raise InputError(
                f"{path}: is the input itself; save its variances in a file of their own"
            )
        with _naming(path):
            stored = check_variances(other, cube.shape)
        if other.variance:
            return other.variance
        gains, offsets = other.metadata.multipliers(), other.metadata.offsets
        if gains is None and offsets is None:
            return stored
        own = cube.metadata.multipliers()
        squared = 1 if own is None else own**2
        return _Rescaled(
            stored,
            (1 if gains is None else gains) / squared,
            (0 if offsets is None else offsets) / squared,
        )

    def _detectors(self) -> Integers | None:
        path, cube = self._request.detectors, self.cube
        if isinstance(path, Path):
            if cube.is_table:
                raise InputError(f"{path}: a table has no pixels; leave out --detectors")
            return self._read_detectors(path)
        if path or cube.is_table:
            return None
        with suppress(InputError):
            if (table := own_lookup_table(cube)) is not None:
                detectors = detector_map(table, cube.shape, is_lookup=True)
                self.used["detectors"] = str(cube.path)
                return detectors
        for candidate in find_lookup_tables(cube):
            with suppress(InputError):  # of another grid, as beside a cube that is not rectified
                return self._read_detectors(candidate)
        return None

    def _read_detectors(self, path: Path) -> Integers:
        picture, is_lookup, files = read_detectors(path, self.cube.shape[:2])
        self.files += files
        with _naming(path):
            detectors = detector_map(picture, self.cube.shape, is_lookup=is_lookup)
        self.used["detectors"] = str(path)
        return detectors


@dataclass(frozen=True)
class _Rescaled:
    """Packed variances, in the input's stored units."""

    stored: Rows
    gains: Array | float
    offsets: Array | float

    def read(self, start: int, stop: int) -> Floats:
        return self.stored.read(start, stop) * self.gains + self.offsets


def _opened(path: Path, dataset: str | None) -> Cube:
    try:
        return open_cube(path)
    except InputError:
        if dataset is None:
            raise
        return open_cube(path, dataset=dataset)


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
