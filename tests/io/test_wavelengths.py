"""Wavelengths under the names, and in the places, that other programs use."""

import h5py
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from PIL import Image
from scipy.io import savemat

from tests.io.cube_files import (
    CUBE,
    WAVELENGTHS,
    arranged,
    raster,
    read,
    rewrite,
    write_envi,
    write_hdf5,
    write_tiff,
)

LISTED = "{" + ", ".join(map(str, WAVELENGTHS)) + "}"
KEYS = [
    ("wavelengths", None),
    ("Band Centers", None),
    ("central_wavelength", None),
    ("Wavelength (nm)", "Nanometers"),
    ("wavelength_um", "Micrometers"),
    ("lambda", None),
    ("Spectral Wavelength List", None),
]


def found(path):
    facts = read(path)[0].describe()
    return facts["wavelengths"], facts["wavelength_units"]


@pytest.mark.parametrize(("key", "units"), KEYS)
def test_other_names_are_known_in_every_format(tmp_path, key, units):
    paths = [
        write_envi(tmp_path, extra=f"{key} = {LISTED}\n"),
        write_hdf5(tmp_path / "a.h5", {"data": CUBE, key: WAVELENGTHS}),
    ]
    for name, domain in (("file", None), ("bands", None), ("envi", "ENVI"), ("own", "SENSOR")):
        paths.append(write_tiff(tmp_path / f"{name}.tif"))
        with raster(paths[-1], "r+") as file:
            for index, value in [(0, LISTED)] if name == "file" else enumerate(WAVELENGTHS, 1):
                file.update_tags(index, ns=domain, **{key: value})
    for path in paths:
        assert found(path) == (WAVELENGTHS, units), path
        assert found(rewrite(path, "envi").path) == (WAVELENGTHS, units), path


def test_envis_own_key_comes_first(tmp_path):
    path = write_envi(tmp_path, extra=f"wavelengths = {{1,2,3,4,5}}\nwavelength = {LISTED}\n")
    assert found(path)[0] == WAVELENGTHS


@pytest.mark.parametrize("order", ["rcb", "brc"])
@pytest.mark.parametrize("uneven", [False, True])
def test_hyperspy_gives_the_band_axis_and_its_values(tmp_path, order, uneven):
    path = write_hdf5(tmp_path / "x.hspy", {"Experiments/map/data": arranged(CUBE, order)})
    with h5py.File(path, "r+") as file:
        for index, letter in enumerate(order):
            axis = file.create_group(f"Experiments/map/axis-{index}").attrs
            axis["navigate"] = (letter == "b") == (order == "brc")
            axis["units"] = "eV" if letter == "b" else "nm"
            steps = {"axis": 280 + np.arange(5) / 2} if uneven else {"offset": 280, "scale": 0.5}
            axis.update(steps if letter == "b" else {"offset": 0, "scale": 2})
    for source in (path, rewrite(path).path):
        assert_array_equal(read(source)[1], CUBE)
        assert found(source) == ([280, 280.5, 281, 281.5, 282], "eV")


def test_a_coordinate_in_a_unit_of_energy_is_spectral(tmp_path):
    datasets = {"data": arranged(CUBE, "brc"), "shift": WAVELENGTHS}
    path = write_hdf5(tmp_path / "x.h5", datasets, {"shift": {"units": "cm-1"}})
    with h5py.File(path, "r+") as file:
        file["shift"].make_scale("shift")
        file["data"].dims[0].attach_scale(file["shift"])
    assert found(path) == (WAVELENGTHS, "cm-1")
    assert read(path)[0].shape == CUBE.shape


def test_a_list_of_the_wrong_length_earns_a_warning_under_any_name(tmp_path):
    (warning,) = read(write_envi(tmp_path, extra="wavelengths = {400, 500}\n"))[0].warnings
    assert "'wavelengths' is not a list of one value for each" in warning


def test_a_bands_limits_are_not_its_wavelength(tmp_path):
    with raster(write_tiff(tmp_path / "x.tif"), "r+") as file:
        for index, value in enumerate(WAVELENGTHS, 1):
            file.update_tags(index, center_wavelength=value, wavelength_min=value - 5)
    assert found(tmp_path / "x.tif")[0] == WAVELENGTHS


@pytest.mark.parametrize(
    "attributes",
    [
        {"wavelength": "{400, 410, 420, 430, 440}"},
        {"wavelengths": ["400", "410", "420", "430", "440"]},
        {"wavelength_start": 400, "wavelength_step": 10},
    ],
)
def test_attributes_give_wavelengths_as_text_or_by_their_step(tmp_path, attributes):
    path = write_hdf5(tmp_path / "x.h5", {"data": CUBE}, {"data": attributes})
    assert found(path)[0] == [400, 410, 420, 430, 440]


def test_a_struct_beside_the_cube_gives_wavelengths_and_is_kept(tmp_path):
    savemat(tmp_path / "x.mat", {"cube": CUBE, "info": {"wavelength": WAVELENGTHS}})
    assert found(rewrite(tmp_path / "x.mat").path)[0] == WAVELENGTHS


def test_omes_channels_and_gdals_band_names_give_wavelengths(tmp_path):
    channels = "".join(f'<Channel EmissionWavelength="{value}"/>' for value in WAVELENGTHS)
    first, *others = map(Image.fromarray, arranged(CUBE, "brc").astype(np.uint16))
    text = f'<OME><Pixels SizeC="5">{channels}</Pixels></OME>'
    first.save(tmp_path / "ome.tif", save_all=True, append_images=others, description=text)
    with raster(write_tiff(tmp_path / "gdal.tif"), "r+") as file:
        file.update_tags(**{f"Band_{n}": f"{x} Nanometers" for n, x in enumerate(WAVELENGTHS, 1)})
    for name in ("ome.tif", "gdal.tif"):
        assert found(tmp_path / name) == (WAVELENGTHS, "Nanometers")
