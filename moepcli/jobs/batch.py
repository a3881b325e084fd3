"""Many inputs in one call: a folder for each, here or on a cluster."""

import os
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from moepcli.errors import InputError
from moepcli.jobs.requests.base import Request
from moepcli.jobs.runner import Outcome, Scene, run_scene
from moepcli.runtime.files import folded

_PACKED_FITS = tuple(f".{a}.{b}" for a in ("fits", "fit", "fts") for b in ("gz", "fz"))


def plan_scenes(sources: Sequence[Path], destination: Path) -> list[Scene]:
    """One input writes into `destination`, and several into `destination/<stem>`."""
    if len(sources) < 2:
        return [Scene(sources[0] if sources else None, destination)]
    claims: dict[str, dict[Path, Path]] = defaultdict(dict)
    for source in sources:
        claims[folded(_stem(source))].setdefault(_real(source), source)
    chosen = [_one_of(list(rivals.values()), destination) for rivals in claims.values()]
    root, inside = _real(destination), defaultdict[str, list[Path]](list)
    for path in map(_real, chosen):
        if root in path.parents:
            inside[path.relative_to(root).parts[0]].append(path)
    return [Scene(path, destination / _stem(path), (*inside[_stem(path)],)) for path in chosen]


def _real(path: Path) -> Path:
    """Unlike `Path.resolve`, this does not raise on a loop of links."""
    return Path(os.path.realpath(path))


def _stem(source: Path) -> str:
    path = Path(os.path.normpath(source.absolute()))
    is_folder = os.path.isdir(path)  # noqa: PTH112 (Path.is_dir raises if it may not look)
    if path.name.lower().endswith(_PACKED_FITS):
        path = path.with_suffix("")
    has_suffix = not is_folder or path.suffix.lower() == ".zarr"
    return path.stem if has_suffix and path.stem.strip(".") else path.name


def _one_of(rivals: list[Path], destination: Path) -> Path:
    """Inputs may share a stem only as the two files of an ENVI cube, which `*` lists both of."""
    headers = [path for path in rivals if path.suffix.lower() == ".hdr"]
    if len(rivals) == 1:
        return rivals[0]
    if len(rivals) == 2 and len(headers) == 1 and rivals[0].parent == rivals[1].parent:
        from moepcli.io.envi.layout import find_header
        from moepcli.io.formats import signed_format

        (data,) = set(rivals) - set(headers)
        if data.is_file() and find_header(data) == headers[0] and not signed_format(data):
            return headers[0]
    raise InputError(
        f"{rivals[0]} and {rivals[1]} have the same name and would both write to "
        f"{destination / _stem(rivals[0])}; rename one, or run them separately"
    )


def run_batch(
    request: Request,
    scenes: Sequence[Scene],
    *,
    skip_existing: bool = False,
    on_start: Callable[[Scene], None] = lambda scene: None,
) -> Iterator[Outcome]:
    """The outcome of each scene, in order."""
    if cluster := request.cluster:
        if len(scenes) > 1 or not request.tiles:
            from moepcli.jobs.cluster.scenes import run_on_workers

            yield from run_on_workers(cluster, request, scenes, skip_existing=skip_existing)
            return
        request = replace(request, cluster=cluster.sharing(filter(None, [scenes[0].source])))
    for scene in scenes:
        on_start(scene)
        yield run_scene(request, scene, skip_existing=skip_existing)
