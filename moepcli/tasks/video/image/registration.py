"""Registering one picture to another below a pixel, whatever moves in them.

Corners spread evenly over a template are followed by Lucas and Kanade's method, and RANSAC keeps
the transform that most of them agree on. So it is area that decides, and not an object's texture.

A *pose* is the 3 x 3 homography that takes a picture's (x, y, 1) to the place that it shows.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property

import cv2
import numpy as np

from moepcli.arrays import Array, Floats, Mask
from moepcli.tasks.video.image.filters import blur, side_of

Pose = Floats
Size = tuple[int, int]

_CORNERS_PER_SIDE = 16
_PATCH, _LEVELS = 13, 3  # the side of a corner's patch in pixels, and of how many halvings
_DEVIATION = 40  # grey levels of a normalised picture
_MISMATCH = 0.75  # of a patch's own mean deviation. One that shows other things differs by 1 to 1.4
_TOLERANCE = 1.0  # pixels between a corner and where a transform puts it
_LEAST_CORNERS, _LEAST_SHARE = 8, 0.1  # that agree, and their share of those in sight
_HOMOGRAPHY_GAIN = 0.7  # of a similarity's squared error; above it four more parameters fit noise
_LARGEST_ZOOM = 8.0  # in area


@contextmanager
def serial_opencv() -> Iterator[None]:
    """The work is spread over our own threads, which --threads counts."""
    before = cv2.getNumThreads()
    cv2.setNumThreads(0)
    try:
        yield
    finally:
        cv2.setNumThreads(before)


class Picture:
    """From luma with NaN where missing. `grey` has one mean and contrast, whatever the light."""

    def __init__(self, luma: Floats, side: float | None = None) -> None:
        """`side` is that of a frame, if this is a mosaic of them."""
        self.seen: Mask = ~np.isnan(luma)
        self.size: Size = (luma.shape[0], luma.shape[1])
        self._side = side or side_of(luma)
        window = (int(self._side / 12) * 2 + 3,) * 2
        weight = cv2.blur(self.seen.astype(np.float32), window) + np.float32(1e-6)
        self.luma = values = np.where(self.seen, luma, np.float32(0))
        detail = (values - cv2.blur(values, window) / weight) * self.seen
        variance = cv2.blur(detail * detail, window) / weight
        # The noise of plain parts must not be raised to the contrast of real detail.
        variance += np.float32(0.3 * np.median(variance[::4, ::4]) + 1e-3 * variance.mean() + 1e-30)
        self.grey = cv2.convertScaleAbs(
            np.maximum(_DEVIATION * detail / np.sqrt(variance) + 128, 0)
        )

    def follow(self, other: "Picture", guess: Pose) -> Pose | None:
        """The pose of another picture on this one, if it lies within some pixels of `guess`."""
        back = np.linalg.inv(guess)
        corners = self._corners[other.shows(moved(self._corners, back))]
        if len(corners) < _LEAST_CORNERS:
            return None
        laid = cv2.warpPerspective(other.grey, guess, self.size[::-1], borderValue=(128,))
        least = max(_LEAST_CORNERS, _LEAST_SHARE * len(corners))
        limits = _MISMATCH * self._deviations[tuple(corners.astype(int).T[::-1])]
        # Coarse levels reach further, but at them a large object hides the corners beside it.
        for levels in (_LEVELS, 0):
            found, status, errors = cv2.calcOpticalFlowPyrLK(
                self.grey,
                laid,
                corners,
                corners.copy(),
                winSize=(_PATCH, _PATCH),
                maxLevel=levels,
                criteria=(cv2.TERM_CRITERIA_COUNT | cv2.TERM_CRITERIA_EPS, 10, 0.03),
            )
            kept = (status.ravel() > 0) & (errors.ravel() < limits)
            pose = _consensus(
                moved(found[kept], back), corners[kept], other.size, least, _TOLERANCE
            )
            if pose is not None:
                break
        return pose

    def find(self, other: "Picture") -> Pose | None:
        """The same without a guess, by matching SIFT features. It takes ten times as long."""
        (places, looks), (other_places, other_looks) = self._features, other._features
        if min(len(places), len(other_places)) < _LEAST_CORNERS:
            return None
        pairs = cv2.BFMatcher().knnMatch(other_looks, looks, 2)
        clear = [best for best, second in pairs if best.distance < 0.8 * second.distance]
        sources = other_places[[match.queryIdx for match in clear]]
        targets = places[[match.trainIdx for match in clear]]
        guess = _consensus(sources, targets, other.size, _LEAST_CORNERS / 2, 3 * _TOLERANCE)
        return None if guess is None else self.follow(other, guess)

    def locate(self, other: "Picture", guess: Pose | None) -> Pose | None:
        pose = None if guess is None else self.follow(other, guess)
        return self.find(other) if pose is None else pose

    def shows(self, points: Floats) -> Mask:
        """Whether each (x, y) has its whole patch in sight."""
        cols, rows = np.clip(np.nan_to_num(points), 0, np.array(self.size[::-1]) - 1).astype(int).T
        return np.asarray(self._inside[rows, cols] > 0)

    @cached_property
    def _inside(self) -> Array:
        # Scattered gaps have been filled in, and leave a patch usable.
        seen = cv2.blur(self.seen.astype(np.float32), (_PATCH - 4,) * 2, borderType=0)
        return np.asarray(seen > 0.8, np.uint8)

    @cached_property
    def _deviations(self) -> Array:
        return np.asarray(cv2.blur(abs(self.grey - np.float32(128)), (_PATCH, _PATCH)))

    @cached_property
    def _corners(self) -> Floats:
        """The best (x, y) of each cell of a grid, unless the cell is plain."""
        cell = max(min(int(self._side / _CORNERS_PER_SIDE), *self.size), 4)
        rows, cols = (length // cell for length in self.size)
        strength = cv2.cornerMinEigenVal(self.grey, 7) * self._inside
        cells = strength[: rows * cell, : cols * cell].reshape(rows, cell, cols, cell)
        cells = cells.swapaxes(1, 2).reshape(rows, cols, -1)
        down, across = np.divmod(cells.argmax(2), cell) + cell * np.indices((rows, cols))
        best = cells.max(2)
        return np.asarray(np.stack([across, down], -1)[best > 0.01 * best.max()], np.float32)

    @cached_property
    def _features(self) -> tuple[Floats, Array]:
        most = int(600 * self.grey.size / self._side**2)
        points, looks = cv2.SIFT.create(most).detectAndCompute(self.grey, self._inside)
        return np.array([point.pt for point in points], np.float32), looks


def moved(points: Floats, pose: Pose) -> Floats:
    """Where a pose takes (n, 2) of x and y. NaN for what would lie behind the camera."""
    places = points @ pose[:, :2].T + pose[:, 2]
    depth = places[:, 2:] * np.sign(np.linalg.det(pose))
    return np.asarray(places[:, :2] / np.where(depth > 0, places[:, 2:], np.nan), np.float32)


def footprint(pose: Pose, size: Size) -> Floats:
    """The four corners of a picture under this pose."""
    rows, cols = size
    return moved(np.array([[0, 0], [cols, 0], [cols, rows], [0, rows]]) - 0.5, pose)


def area_of(corners: Floats) -> float:
    return float(cv2.contourArea(corners))


def overlap(pose: Pose, size: Size) -> float:
    """The area that two pictures of one size share under this pose, over that of their union."""
    own, other = footprint(np.eye(3), size), footprint(pose, size)
    if not np.isfinite(other).all():
        return 0.0
    shared = cv2.intersectConvexConvex(own, other)[0]
    return float(shared / max(area_of(own) + area_of(other) - shared, 1e-9))


def displacement(pose: Pose, size: Size) -> float:
    """How far the pose moves a picture's corners at most, in pixels."""
    distances = np.hypot(*(footprint(pose, size) - footprint(np.eye(3), size)).T)
    return float(np.nan_to_num(distances, nan=np.inf).max())


def shrunk_pose(pose: Pose, factor: float) -> Pose:
    """The same pose between pictures that were both shrunk by `factor`."""
    middle = (factor - 1) / 2
    enlarge = np.array([[factor, 0, middle], [0, factor, middle], [0, 0, 1]])
    return np.asarray(np.linalg.inv(enlarge) @ pose @ enlarge)


def warped(planes: Array, pose: Pose, size: Size, interpolation: int = cv2.INTER_CUBIC) -> Array:
    """(planes, rows, cols) laid where the pose takes them, with their edges continued outwards."""
    laid = np.empty((len(planes), *size), planes.dtype)
    for plane, target in zip(planes, laid, strict=True):
        cv2.warpPerspective(plane, pose, size[::-1], target, interpolation, cv2.BORDER_REPLICATE)
    return laid


def warped_mask(mask: Mask, pose: Pose, size: Size) -> Mask:
    """False beyond the picture's edges."""
    laid = cv2.warpPerspective(mask.view(np.uint8), pose, size[::-1], flags=cv2.INTER_NEAREST)
    return np.asarray(laid > 0)


def laid_on(planes: Floats, pose: Pose, size: Size, interpolation: int = cv2.INTER_CUBIC) -> Floats:
    """`warped` for planes with NaN where missing. What they do not show is missing too."""
    seen = ~np.isnan(planes[0])
    if not seen.all():
        known = np.where(seen, planes, 0)
        planes = np.where(seen, planes, blur(known, 2) / (blur(seen.astype(np.float32), 2) + 1e-6))
    laid = warped(planes, pose, size, interpolation)
    laid[:, ~warped_mask(seen, pose, size)] = np.nan
    return laid


def _spanned(points: Floats) -> float:
    return area_of(cv2.convexHull(points))


def _consensus(
    sources: Floats, targets: Floats, size: Size, least: float, tolerance: float
) -> Pose | None:
    """The similarity, or else the homography, that at least `least` pairs of points agree on."""
    if len(sources) < max(least, 4):
        return None
    similarity = cv2.estimateAffinePartial2D(sources, targets, ransacReprojThreshold=tolerance)[0]
    if similarity is None:
        return None

    def squares(pose: Pose) -> Floats:
        return np.asarray(np.square(moved(sources, pose) - targets).sum(1) / tolerance**2)

    pose = np.vstack([similarity, (0, 0, 1)])
    near = squares(pose) < 9
    # A homography that is fitted to one part of a picture goes wild in the others.
    if near.sum() >= 4 * _LEAST_CORNERS and _spanned(sources[near]) > size[0] * size[1] / 3:
        homography = cv2.findHomography(sources[near], targets[near], cv2.RANSAC, tolerance)[0]
        if homography is not None:
            errors = [np.fmin(squares(one)[near], 1).sum() for one in (homography, pose)]
            pose = homography if errors[0] < _HOMOGRAPHY_GAIN * errors[1] else pose
    corners = footprint(pose, size)
    if np.count_nonzero(squares(pose) < 1) < least or not np.isfinite(corners).all():
        return None
    zoom = area_of(corners) / (size[0] * size[1])
    return pose if 1 / _LARGEST_ZOOM < zoom < _LARGEST_ZOOM else None
