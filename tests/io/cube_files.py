"""Small cubes on disk, written without the package, and shortcuts for reading and rewriting."""

import warnings

import h5py
import numpy as np
import pytest
import rasterio
from rasterio.transform import Affine

from moepcli.errors import InputError
from moepcli.io.cubes import create_cube, open_cube

ROWS, COLS, BANDS = 19, 7, 5
CUBE = np.random.default_rng(0).integers(1, 4000, (ROWS, COLS, BANDS)).astype(np.int16)
WAVELENGTHS = [400.5, 450.0, 500.25, 550.0, 600.0]
UTM = {"crs": "EPSG:32633", "transform": Affine(30, 0, 500000, 0, -30, 4600000)}
FORMATS = ("envi", "hdf5", "netcdf", "geotiff", "mat", "npy")
ENVI_CODES = {"u1": 1, "i2": 2, "i4": 3, "f4": 4, "f8": 5, "u2": 12, "u4": 13, "i8": 14, "u8": 15}


def arranged(cube, order):
    return cube.transpose(["rcb".index(axis) for axis in order])


def envi_text(cube=CUBE, interleave="bil", extra="", **fields):
    """Keyword names stand for keys with spaces; None drops a key."""
    keys = {
        "samples": cube.shape[1],
        "lines": cube.shape[0],
        "bands": cube.shape[2],
        "header_offset": 0,
        "data_type": ENVI_CODES[cube.dtype.str[1:]],
        "interleave": interleave,
        "byte_order": int(cube.dtype.byteorder == ">"),
        **fields,
    }
    lines = [f"{k.replace('_', ' ')} = {v}\n" for k, v in keys.items() if v is not None]
    return "ENVI\n" + "".join(lines) + extra


def write_envi(folder, cube=CUBE, interleave="bil", *, names=("x.hdr", "x.img"), **fields):
    order = {"bsq": "brc", "bip": "rcb"}.get(str(interleave).lower(), "rbc")
    (folder / names[0]).write_bytes(envi_text(cube, interleave, **fields).encode())
    (folder / names[1]).write_bytes(arranged(cube, order).tobytes())
    return folder / names[0]


def write_hdf5(path, datasets, attributes=None, **options):
    """`attributes` maps the name of a dataset or group to its attributes."""
    with h5py.File(path, "w", **options) as file:
        for name, value in datasets.items():
            file[name] = value
        for name, values in (attributes or {}).items():
            file[name].attrs.update(values)
    return path


def raster(path, mode="r", **profile):
    with warnings.catch_warnings(action="ignore"):
        return rasterio.open(path, mode, **profile)


def write_tiff(path, cube=CUBE, **profile):
    shape = dict(zip(("height", "width", "count"), cube.shape, strict=True))
    with raster(path, "w", driver="GTiff", dtype=cube.dtype, **shape, **profile) as file:
        file.write(arranged(cube, "brc"))
    return path


def read(path, **options):
    """The closed cube, for its metadata, and all its values."""
    with open_cube(path, **options) as cube:
        return cube, cube.read(0, cube.shape[0])


def rewrite(path, format="same", *, role="restored", dtype="float32", values=None, **options):
    """Write the input's values, or `values`, in uneven strips; return the finished writer."""
    folder = path.parent / "out"
    folder.mkdir(exist_ok=True)
    with (
        open_cube(path, **options) as cube,
        create_cube(folder, role, cube, role=role, format=format, dtype=dtype) as writer,
    ):
        if values is None:
            labels = role == "components"
            values = np.ones(cube.shape, np.uint8) if labels else cube.read(0, cube.shape[0])
        for start in range(0, len(values), 4):
            writer.write(start, values[start : start + 4])
    return writer


def assert_refused(path, words, **options):
    with pytest.raises(InputError, match=words) as caught:
        read(path, **options)
    assert str(path.parent) in str(caught.value)
    assert "\n" not in str(caught.value)
