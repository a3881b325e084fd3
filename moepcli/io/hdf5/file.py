"""Opening an HDF5 file and listing it, without ever following a reference to another file."""

import math
import posixpath
from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from moepcli.arrays import Array
from moepcli.errors import InputError
from moepcli.io.cube import limits
from moepcli.io.cube.metadata import decode_text
from moepcli.io.cube.reader import refusing_damage
from moepcli.io.cube.strips import PIECE_BYTES
from moepcli.io.formats import READERS
from moepcli.io.variables.catalog import Catalog, Variable

ONLY_A_DIMENSION = "This is a netCDF dimension but not a netCDF variable"
# MATLAB keeps the contents of cells and objects here.
_MATLAB_GROUPS = ("#refs#", "#subsystem#")


def open_hdf5(path: Path) -> Any:
    """The h5py file, read-only and without a lock, which network drives may not grant."""
    with refusing_damage(path, "HDF5"):
        try:
            return h5py.File(path, "r", locking=False)
        except OSError as error:
            if "locking" not in str(error):
                raise
            return h5py.File(path, "r")  # this process has it open already, with a lock


def read_catalog(path: Path, file: Any) -> Catalog:
    """Every group and dataset that is stored in the file itself. `file[name]` is safe for them."""
    catalog = Catalog()
    with refusing_damage(path, "HDF5"):
        datasets = _walk(path, file, catalog)
        names = {dataset.id: name for name, dataset in datasets.items()}
        for name, dataset in datasets.items():
            attributes = _attributes(dataset)
            placeholder = ONLY_A_DIMENSION in str(attributes.get("NAME"))
            catalog.variables[name] = Variable(
                name,
                (0,) if dataset.shape is None else dataset.shape,
                np.dtype("V1") if placeholder else _dtype(dataset),
                partial(_load, path, dataset),
                attributes,
                _dimensions(file, dataset, names),
            )
    return catalog


def is_netcdf(path: Path, catalog: Catalog) -> bool:
    root = catalog.groups[""]
    marked = "_NCProperties" in root or "CF-" in str(root.get("Conventions"))
    mapped = any("grid_mapping" in v.attributes for v in catalog.variables.values())
    return marked or mapped or path.suffix.lower() in READERS["netcdf3"].suffixes


def is_prefilled(dataset: Any) -> bool:
    """False where the writer turned filling off, as we do: there every integer is a value."""
    return bool(dataset.id.get_create_plist().get_fill_time() != h5py.h5d.FILL_TIME_NEVER)


def stored_block(path: Path, dataset: Any) -> tuple[int, ...] | None:
    """The shape that the dataset is decoded in, after checking that it can and may be read."""
    limits.check_size(path, dataset.shape, dataset.dtype.itemsize, path.stat().st_size)
    if not dataset.chunks:
        return None
    limits.check_whole(path, "one chunk", dataset.chunks, dataset.dtype.itemsize)
    settings = dataset.id.get_create_plist()
    for code, _, _, name in map(settings.get_filter, range(settings.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            raise InputError(
                f"{path}: needs the HDF5 compression filter {code} ({decode_text(name)[:20]!r}); "
                "point HDF5_PLUGIN_PATH at it, or recompress with h5repack -f GZIP=4"
            )
    # A large chunk without a filter can be read in part.
    large = math.prod(dataset.chunks) * dataset.dtype.itemsize > PIECE_BYTES
    return None if large and not settings.get_nfilters() else tuple(dataset.chunks)


def holds_references(kind: Any) -> bool:
    """Whether values of this HDF5 type point into their own file, and so cannot be copied."""
    if kind.get_class() == h5py.h5t.VLEN:
        return holds_references(kind.get_super())
    return bool(kind.detect_class(h5py.h5t.REFERENCE))


def _walk(path: Path, file: Any, catalog: Catalog) -> dict[str, Any]:
    """Fill in the catalog's groups and links, and return the datasets by name."""
    datasets: dict[str, Any] = {}
    seen, pending = {file["/"].id: ""}, [("", file["/"])]
    while pending:
        prefix, group = pending.pop(0)
        catalog.groups[prefix] = _attributes(group)
        if len(seen) + len(group) > limits.OBJECTS:
            raise InputError(
                f"{path}: holds more than the limit of {limits.OBJECTS:,} objects; "
                "copy the data to a file of its own with h5copy"
            )
        for leaf in group:
            if not isinstance(leaf, str) or leaf in _MATLAB_GROUPS:
                continue
            name, link = posixpath.join(prefix, leaf), group.get(leaf, getlink=True)
            if isinstance(link, h5py.SoftLink):
                target = posixpath.join("/", prefix, link.path)
                catalog.aliases[name] = posixpath.normpath(target).strip("/")
            elif not isinstance(link, h5py.HardLink) or _is_stored_outside(item := group[leaf]):
                catalog.outside.append(name)
            elif item.id in seen:
                catalog.aliases[name] = seen[item.id]
            elif isinstance(item, h5py.Group):
                seen[item.id] = name
                pending.append((name, item))
            elif isinstance(item, h5py.Dataset):
                seen[item.id] = name
                datasets[name] = item
    return datasets


def _is_stored_outside(item: Any) -> bool:
    return isinstance(item, h5py.Dataset) and bool(item.is_virtual or item.external)


def _dtype(dataset: Any) -> np.dtype[Any]:
    """Opaque for what numpy cannot express. MATLAB's complex numbers are pairs of fields."""
    try:
        dtype: np.dtype[Any] = dataset.dtype
    except (TypeError, ValueError):
        return np.dtype("V1")
    return np.dtype(complex) if dtype.names == ("real", "imag") else dtype


def _attributes(item: Any) -> dict[str, Any]:
    """The attributes that are numbers or text."""
    found = {}
    for name in item.attrs:
        with suppress(OSError, TypeError, ValueError):
            if isinstance(name, str) and not holds_references(item.attrs.get_id(name).get_type()):
                value = item.attrs[name]
                if not isinstance(value, h5py.Empty):
                    found[name] = value
    return found


def _load(path: Path, dataset: Any) -> Array:
    if not dataset.size:
        return np.empty(0)
    stored_block(path, dataset)
    return np.asarray(dataset[()])


def _dimensions(file: Any, dataset: Any, names: Mapping[Any, str]) -> tuple[str, ...]:
    """For each axis its first attached scale, else its label; nothing if no axis has either."""
    found = [""] * len(dataset.shape or ())
    with suppress(OSError, TypeError, ValueError, KeyError, IndexError):
        for axis, label in enumerate(dataset.attrs.get("DIMENSION_LABELS", ())):
            found[axis] = decode_text(label) if isinstance(label, bytes) else str(label or "")
        for axis, scales in enumerate(dataset.attrs.get("DIMENSION_LIST", ())):
            if len(scales):
                found[axis] = names[file[scales[0]].id]
    return tuple(found) if any(found) else ()
