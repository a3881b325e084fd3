"""Scoring one result against its truth, as cubes or as sequences of pictures."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from moepcli import __version__
from moepcli.arrays import Array, Mask, shape_text
from moepcli.errors import InputError
from moepcli.io.cubes import Cube
from moepcli.io.frames import Frames
from moepcli.jobs.failures import explain
from moepcli.jobs.mask_file import read_mask
from moepcli.jobs.output.summary import SCHEMA
from moepcli.jobs.runner import require_readable
from moepcli.jobs.score.pairing import Pairs, pair_up
from moepcli.jobs.score.sides import Side, stems
from moepcli.tasks.score.api import check_settings
from moepcli.tasks.score.cubes import ScoredCube, score_cube
from moepcli.tasks.score.masks import look_like_masks, score_masks
from moepcli.tasks.score.pictures import score_pictures, usual_peak

_GLANCE = 8  # pairs that are looked at to tell masks from pictures


@dataclass(frozen=True)
class ScoreOptions:
    """The flags of the same names."""

    kind: str = "auto"
    peak: float | None = None
    mask: Path | None = None
    match: str = "auto"
    offset: int | None = None
    common: bool = False

    def __post_init__(self) -> None:
        check_settings(self.kind, self.peak)

    def counted_pixels(self, shape: tuple[int, ...]) -> Mask | None:
        return None if self.mask is None else read_mask(self.mask, shape)


def score_files(result: Side, truth: Side, options: ScoreOptions) -> dict[str, Any]:
    """What `--json` prints, but that a measure may be NaN or infinite."""
    for path in filter(None, (result.path, truth.path, options.mask)):
        require_readable(path)
    try:
        result, truth = result.located(), truth.labels().located()
        compare = _compare_cubes if _are_cubes(result, truth, options) else _compare_frames
        findings = compare(result, truth, options)
    except Exception as error:
        if known := explain(error, result.path, result.path):
            raise known from error
        raise
    return {"schema": SCHEMA, "version": __version__, "command": "score", **findings}


def _are_cubes(result: Side, truth: Side, options: ScoreOptions) -> bool:
    """Folders are pictures and arrays are cubes, unless they only fit the other way."""
    if options.kind != "auto":
        return options.kind == "cube"
    readings = (result.readings(), truth.readings())
    if {"cube"} in readings or {"frames"} in readings:
        return {"cube"} in readings
    if result.axes or truth.axes:
        return True
    folders = result.path.is_dir() + truth.path.is_dir()
    with suppress(InputError), result.open_frames() as ours, truth.open_frames() as theirs:
        fit = ours.frame_shape[:2] == theirs.frame_shape[:2]
        if folders == 2 or (folders and fit) or theirs.frame_shape[2] > 1 or truth.is_picture:
            return False
        pairs = [(index, index) for index in range(min(ours.counted(), theirs.counted()))]
        return not (fit and _are_masks(ours, theirs, pairs))
    return folders < 2


def _compare_cubes(result: Side, truth: Side, options: ScoreOptions) -> dict[str, Any]:
    with result.open_cube() as ours, truth.open_cube() as theirs:
        if ours.shape != theirs.shape:
            remedy = "give a result and a truth of one shape"
            if sorted(ours.shape) == sorted(theirs.shape):
                remedy = "say how each is stored with --axes and --truth-axes"
            raise InputError(
                f"{result.path}: is {shape_text(ours.shape)} (rows x cols x bands) but "
                f"{truth.path} is {shape_text(theirs.shape)}; {remedy}"
            )
        scores = score_cube(
            ScoredCube(ours.read, ours.metadata.wavelengths, ours.metadata.bad_bands),
            ScoredCube(theirs.read, theirs.metadata.wavelengths, theirs.metadata.bad_bands),
            theirs.shape,
            peak=options.peak,
            mask=options.counted_pixels(theirs.shape),
        )
        return _findings(ours, theirs, asdict(scores))


def _compare_frames(result: Side, truth: Side, options: ScoreOptions) -> dict[str, Any]:
    with result.open_frames() as ours, truth.open_frames() as theirs:
        if ours.frame_shape[:2] != theirs.frame_shape[:2]:
            raise _mismatch(ours, theirs, "give a result and a truth of one size")
        names, true_names = stems(ours), stems(theirs)
        pairing = pair_up(names, true_names, options.match, options.offset)
        pairs, mask = pairing.pairs, options.counted_pixels(theirs.frame_shape)
        if ours.format != "images":  # a video is read forwards only
            pairs = sorted(pairs)
        are_masks = options.kind == "masks" or (
            options.kind == "auto" and _are_masks(ours, theirs, pairs)
        )
        if not options.common:
            _require_partners(theirs, true_names, {index for _, index in pairs}, ours)
            if not (are_masks and theirs.format == "images"):  # a partly labelled clip
                _require_partners(ours, names, {index for index, _ in pairs}, theirs)
        if are_masks:
            measures = asdict(score_masks(_read_pairs(ours, theirs, pairs), mask))
        elif ours.frame_shape != theirs.frame_shape:
            raise _mismatch(ours, theirs, "make both grey or both colour")
        else:
            truths = (pixels for _, pixels in theirs.read(index for _, index in pairs))
            peak = options.peak or usual_peak(theirs.dtype, truths, mask)
            measures = asdict(score_pictures(_read_pairs(ours, theirs, pairs), peak, mask))
        measures["warnings"] += pairing.warnings
        paired = [[names[index], true_names[true_index]] for index, true_index in pairs]
        measures |= {"count": len(pairs), "match": pairing.rule, "pairs": paired}
        return _findings(ours, theirs, measures)


def _are_masks(ours: Frames, theirs: Frames, pairs: Pairs) -> bool:
    return look_like_masks(_read_pairs(ours, theirs, pairs[:: -(-len(pairs) // _GLANCE)]))


def _read_pairs(ours: Frames, theirs: Frames, pairs: Pairs) -> Iterator[tuple[Array, Array]]:
    indices, true_indices = zip(*pairs, strict=True)
    for (_, result), (_, truth) in zip(ours.read(indices), theirs.read(true_indices), strict=True):
        yield result, truth


def _require_partners(frames: Frames, names: list[str], paired: set[int], other: Frames) -> None:
    if alone := [name for index, name in enumerate(names) if index not in paired]:
        raise InputError(
            f"{frames.path}: {len(alone)} of its {len(names)} pictures, {alone[0]} first, have no "
            f"partner among the {other.counted()} of {other.path}; add --common to score the rest"
        )


def _mismatch(ours: Frames, theirs: Frames, remedy: str) -> InputError:
    shape, true_shape = (shape_text(frames.frame_shape) for frames in (ours, theirs))
    return InputError(
        f"{ours.path}: its pictures are {shape} (rows x cols x channels) but those of "
        f"{theirs.path} are {true_shape}; {remedy}"
    )


def _findings(
    ours: Cube | Frames, theirs: Cube | Frames, measures: dict[str, Any]
) -> dict[str, Any]:
    of_files = [f"{side.path}: {warning}" for side in (ours, theirs) for warning in side.warnings]
    of_scores = [f"{ours.path}: {warning}" for warning in measures["warnings"]]
    sides = {"result": ours.describe(), "truth": theirs.describe()}
    return sides | measures | {"warnings": of_files + of_scores}
