"""Products under each name and layout that their agencies have used. All values are made up."""

import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from moepcli.io.products import mtl
from tests.io.cube_files import CUBE, UTM, raster, read, write_tiff

COUNTS = CUBE.astype(np.uint16)


def write_bands(folder, names, counts=COUNTS):
    """`names` may map each to the step by which its pixels are thinned out."""
    folder.mkdir(parents=True, exist_ok=True)
    for index, name in enumerate(names):
        step = names[name] if isinstance(names, dict) else 1
        plane = counts[::step, ::step, index % counts.shape[2]]
        kind = {"driver": "GTiff"}
        if name.endswith("jp2"):
            kind = {"driver": "JP2OpenJPEG", "reversible": True, "quality": 100}
        size = {"height": len(plane), "width": plane.shape[1], "count": 1, "dtype": "uint16"}
        with raster(folder / name, "w", **kind, **size, **UTM) as file:
            file.write(plane, 1)


def write_mtl(path, group, values):
    if path.suffix == ".json":
        return path.write_text(json.dumps({"LANDSAT_METADATA_FILE": {group: values}}))
    if path.suffix == ".xml":
        items = "".join(f"<{key}>{value}</{key}>" for key, value in values.items())
        return path.write_text(f"<FILE><{group}>{items}</{group}></FILE>")
    items = "".join(f"    {key} = {value}\r\n" for key, value in values.items())
    return path.write_text(f"GROUP = FILE\n  GROUP = {group}\n{items}  END_GROUP = {group}\nEND\n")


def lacks(cube, what):
    return any(f"product's {what} cannot be found" in warning for warning in cube.warnings)


@pytest.mark.parametrize("suffix", mtl.SUFFIXES)
@pytest.mark.parametrize(
    ("scene", "centres"),
    [
        ("LE07_L1TP_1_02_T1", {"1": 485, "6_VCID_1": 11450, "6_VCID_2": 11450, "7": 2215}),
        ("LE70150432010123EDC00", {"1": 485, "7": 2215}),
        ("LM05_L1TP_1_02_T2", {"1": 550, "4": 950}),
        ("LM02_L1GS_1_02_T2", {"4": 550, "7": 950}),
        ("LM10420341972260AAA04", {"5": 650, "6": 750}),
    ],
)
def test_landsat_level_1_of_any_sensor_with_any_mtl_file(tmp_path, scene, centres, suffix):
    write_bands(tmp_path, [f"{scene}_{kind}B{n}.TIF" for kind in ("", "GM_") for n in centres])
    stated = {f"RADIANCE_{w}_BAND_{n}": x for n in centres for w, x in (("MULT", 0.5), ("ADD", -2))}
    write_mtl(named := tmp_path / f"{scene}_MTL{suffix}", "LEVEL1_RADIOMETRIC_RESCALING", stated)
    cube, values = read(named)
    assert_array_equal(values, COUNTS[..., : len(centres)])
    assert cube.metadata.wavelengths.tolist() == [*centres.values()]
    assert ({*cube.metadata.gains}, {*cube.metadata.offsets}) == ({0.5}, {-2})
    assert not lacks(cube, "scale")


def test_landsat_before_2012_has_other_names_and_states_ranges(tmp_path):
    halves = {"10": 1, "61": 1, "62": 2, "70": 2, "80": 2}
    write_bands(tmp_path, [f"L7{half}092085_08520100315_B{n}.TIF" for n, half in halves.items()])
    ends = {"LMIN": -6.0, "LMAX": 121.0, "QCALMIN": 1.0, "QCALMAX": 255.0}
    stated = {f"{name}_BAND{n}": value for name, value in ends.items() for n in (1, 61, 62, 7)}
    write_mtl(tmp_path / "L71092085_08520100315_MTL.txt", "MIN_MAX_RADIANCE", stated)
    cube, values = read(tmp_path)
    assert_array_equal(values, COUNTS[..., :4])
    assert cube.metadata.wavelengths.tolist() == [485, 11450, 11450, 2215]
    assert ({*cube.metadata.gains}, {*cube.metadata.offsets}) == ({0.5}, {-6.5})


@pytest.mark.parametrize("band", ["SR_B", "sr_band", "SRB"])
def test_landsat_reflectance_never_takes_level_1s_factors_and_says_it_has_none(tmp_path, band):
    others = ["toa_band2", "bt_band10", "pixel_qa"]
    write_bands(tmp_path, [f"LC08_X_{name}.tif" for name in (f"{band}2", f"{band}3", *others)])
    stated = {f"REFLECTANCE_{word}_BAND_{n}": 2 for word in ("MULT", "ADD") for n in (2, 3)}
    write_mtl(tmp_path / "LC08_X_MTL.txt", "RADIOMETRIC_RESCALING", stated)
    cube = read(tmp_path)[0]
    assert (cube.shape[2], cube.metadata.gains, lacks(cube, "scale")) == (2, None, True)


@given(st.sampled_from(mtl.SUFFIXES), st.text('{}[]<>/":,= \nGROUPA1', max_size=40))
def test_a_damaged_mtl_file_gives_no_factors(tmp_path, suffix, text):
    (path := tmp_path / f"MTL{suffix}").write_text(text)
    assert mtl.radiance_factors(mtl.read_groups(path, []), "1") == (None, None)


OLD_GRANULE = "GRANULE/S2A_USER_MSI_L2A_TL_T37UCR_N02.04/IMG_DATA/R20m"


@pytest.mark.parametrize(
    ("folder", "name", "xml", "tag"),
    [
        ("R20m", "B{}.jp2", "product_metadata.xml", "BOA_"),
        ("", "B{}.jp2", "MTD_MSIL2A.xml", "BOA_"),
        ("", "B{}.tif", "product_metadata.xml", ""),
        (OLD_GRANULE, "S2A_TL_T37UCR_B{}_20m.jp2", "S2A_USER_MTD_SAFL2A_PDMC_1.xml", "L2A_BOA_"),
    ],
)
def test_sentinel_2_keeps_every_band_of_one_size(tmp_path, folder, name, xml, tag):
    counts = COUNTS.copy()
    counts[3, 4, 1] = 65535
    write_bands(tmp_path / folder, [*map(name.format, ("01", "02", "05", "8A"))], counts)
    cube, values = read(tmp_path)
    assert_array_equal(values, np.where(counts == 65535, np.nan, counts)[..., :4])
    assert cube.metadata.wavelengths.tolist() == [443, 490, 705, 865]
    assert lacks(cube, "scale")
    tag += "QUANTIFICATION_VALUE"
    (tmp_path / xml).write_text(f"<Product><{tag}>2000</{tag}></Product>")
    cube = read(tmp_path / xml)[0]
    assert_allclose(cube.metadata.gains, 5e-4)
    assert not lacks(cube, "scale")


@pytest.mark.parametrize("suffix", ["jp2", "tif"])
def test_bare_sentinel_2_bands_of_several_sizes_are_read_a_resolution_at_a_time(tmp_path, suffix):
    steps = {"01": 6, "02": 1, "03": 1, "05": 2, "8A": 2}
    write_bands(tmp_path, {f"B{band}.{suffix}": step for band, step in steps.items()})
    assert read(tmp_path)[0].metadata.wavelengths.tolist() == [705, 865]


def write_enmap(folder, centres, vnir=(), swir=()):
    bands = "".join(
        f"<bandID><wavelengthCenterOfBand>{centre}</wavelengthCenterOfBand>"
        f"<GainOfBand>{centre}e-6</GainOfBand></bandID>"
        for centre in centres
    )
    lists = "".join(
        f"<{arm}ProductQuality><expectedChannelsList>{','.join(map(str, numbers))}"
        f"</expectedChannelsList></{arm}ProductQuality>"
        for arm, numbers in (("vnir", vnir), ("swir", swir))
    )
    (folder / "E-METADATA.XML").write_text(f"<level_X>{bands}{lists}</level_X>")


@pytest.mark.parametrize("suffix", ["GEOTIFF", "JPEG2000", "tiff"])
def test_enmap_is_found_under_any_suffix_and_warns_without_its_xml(tmp_path, suffix):
    write_tiff(tmp_path / f"E-SPECTRAL_IMAGE.{suffix}")
    assert lacks(read(tmp_path)[0], "scale and wavelengths")
    write_enmap(tmp_path, range(400, 405))
    cube = read(tmp_path)[0]
    assert (cube.metadata.wavelengths[-1], len(cube.warnings)) == (404, 1)


@pytest.mark.parametrize(
    ("centres", "vnir", "swir"),
    [
        ((420, 910, 990, 900, 950, 2400), (1, 2, 3), (4, 5, 6)),
        ((420, 910, 990, 900, 950, 2400), (1, 3, 5), (2, 4, 6)),
        ((420, 900, 910, 950, 990, 2400), (1, 3, 5), (2, 4, 6)),
    ],
)
def test_each_enmap_detector_gets_its_own_bands_where_they_overlap(tmp_path, centres, vnir, swir):
    write_enmap(tmp_path, centres, vnir, swir)
    for detector, own in (("VNIR", [420, 910, 990]), ("SWIR", [900, 950, 2400])):
        cube = read(write_tiff(tmp_path / f"E-SPECTRAL_IMAGE_{detector}.TIF", CUBE[..., :3]))[0]
        assert cube.metadata.wavelengths.tolist() == own
        assert_allclose(cube.metadata.gains, np.multiply(own, 1e-6))
