import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from rasterio.transform import Affine

from moepcli.io.planetary.pvl import parse
from tests.io.cube_files import CUBE, WAVELENGTHS, arranged, assert_refused, raster, read, rewrite

MARS = {"crs": "+proj=sinu +R=3396190 +lon_0=20", "transform": Affine(30, 0, 5e5, 0, -30, 4e5)}
CENTRES = ", ".join(map(str, WAVELENGTHS))
PROJECTION = """OBJECT = IMAGE_MAP_PROJECTION
  ^DATA_SET_MAP_PROJECTION = "DSMAP.CAT"
  MAP_PROJECTION_TYPE = "SIMPLE CYLINDRICAL"
  A_AXIS_RADIUS = 1737.4 <KM>
  C_AXIS_RADIUS = 1737.4 <KM>
  CENTER_LATITUDE = 0.0 <DEG>
  CENTER_LONGITUDE = 180.0 <DEG>
  MAP_SCALE = 0.5 <KM/PIXEL>
  LINE_PROJECTION_OFFSET = 359.5 <PIXEL>
  SAMPLE_PROJECTION_OFFSET = 719.5 <PIXEL>
END_OBJECT = IMAGE_MAP_PROJECTION
"""


def by_gdal(path, driver, cube=CUBE, **profile):
    shape = dict(zip(("height", "width", "count"), cube.shape, strict=True))
    with raster(path, "w", driver=driver, dtype=cube.dtype, **shape, **profile) as file:
        file.write(arranged(cube, "brc"))
    return path


def image_label(folder, pointer='"X.IMG"', more="", after="", storage="BAND_SEQUENTIAL", kind=16):
    kind = {16: "MSB_INTEGER\nSAMPLE_BITS = 16", 32: "PC_REAL\nSAMPLE_BITS = 32"}.get(kind, kind)
    (folder / "x.lbl").write_text(
        f"PDS_VERSION_ID = PDS3\n/* a comment */\nRECORD_BYTES = 10\nTARGET_NAME = MOON\n"
        f"^IMAGE = {pointer}\nOBJECT = IMAGE\nLINES = 19\nLINE_SAMPLES = 7\nBANDS = 5\n"
        f"SAMPLE_TYPE = {kind}\nBAND_STORAGE_TYPE = {storage}\n{more}\nEND_OBJECT = IMAGE\n"
        f"{after}END\n",
        newline="\r\n",
    )
    return folder / "x.lbl"


@pytest.mark.parametrize("dtype", ["i2", "u2", "f4"])
@pytest.mark.parametrize(
    ("driver", "name", "settings"),
    [
        ("ISIS3", "x.cub", {}),
        ("ISIS3", "x.cub", {"tiled": True, "blockxsize": 16, "blockysize": 16}),
        ("ISIS3", "x.lbl", {"data_location": "EXTERNAL"}),
        ("PDS4", "x.xml", {}),
        ("PDS4", "x.xml", {"interleave": "BIL"}),
        ("PDS4", "x.xml", {"interleave": "BIP"}),
    ],
)
def test_what_gdal_writes_is_read(tmp_path, driver, name, settings, dtype):
    cube = np.tile(CUBE + 3, (1, 3, 1)).astype(dtype)
    assert_array_equal(read(by_gdal(tmp_path / name, driver, cube, **settings))[1], cube)


@pytest.mark.parametrize("name", ["x.cub", "x.xml", "x.lbl"])
def test_the_result_lies_where_gdal_puts_the_input(tmp_path, name):
    if name == "x.lbl":
        (tmp_path / "X.IMG").write_bytes(arranged(CUBE, "brc").astype(">i2").tobytes())
        path = image_label(tmp_path, after=PROJECTION)
    else:
        path = by_gdal(tmp_path / name, "ISIS3" if name == "x.cub" else "PDS4", **MARS)
    writer = rewrite(path)
    with raster(writer.files[1]) as new, raster(path) as old:
        assert_array_equal(new.read(), old.read())
        assert_allclose(new.transform, old.transform)
        assert new.crs.to_dict() == old.crs.to_dict()


def test_the_special_pixels_of_isis_are_missing_and_its_bands_are_named(tmp_path):
    cube = CUBE.astype("f4")
    cube[0, 0] = np.arange(0xFF7FFFFB, 0xFF800000, dtype="u4").view("f4")
    path = by_gdal(tmp_path / "x.cub", "ISIS3", cube)
    wrapped = CENTRES.replace("450", "4-\n  50")
    bins = f"Group = BandBin\nCenter = ({wrapped}) <nm>\nEnd_Group\n"
    label = path.read_bytes()[:60000].replace(b"End_Object\n", b"End_Object\n" + bins.encode(), 1)
    path.write_bytes(label[:60000] + path.read_bytes()[60000:])
    opened, values = read(path)
    assert np.isnan(values[0, 0]).all()
    assert np.isnan(values).sum() == 5
    assert_array_equal(opened.metadata.wavelengths, WAVELENGTHS)


def test_pds4_constants_factors_and_bins(tmp_path):
    path = by_gdal(tmp_path / "x.xml", "PDS4")
    bins = [
        f"<Band_Bin><band_number>{n + 1}</band_number>"
        f"<center_wavelength unit='nm'>{WAVELENGTHS[n]}</center_wavelength></Band_Bin>"
        for n in (1, 0, 2, 3, 4)
    ]
    constants = (
        f"<saturated_constant>{CUBE[1, 1, 1]}</saturated_constant><valid_minimum>9</valid_minimum>"
    )
    more = f"<Special_Constants>{constants}</Special_Constants>"
    more += f"<Band_Bin_Set>{''.join(bins)}</Band_Bin_Set>"
    text = path.read_text().replace("</Array_3D_Image>", more + "</Array_3D_Image>")
    path.write_text(
        text.replace("</data_type>", "</data_type><scaling_factor>0.5</scaling_factor>")
    )
    cube, values = read(tmp_path / "x.img")
    assert_array_equal(np.isnan(values), (CUBE[1, 1, 1] == CUBE) | (CUBE < 9))
    assert_array_equal(cube.metadata.wavelengths, WAVELENGTHS)
    assert (cube.metadata.wavelength_units, cube.metadata.gains[0]) == ("Nanometers", 0.5)


@pytest.mark.parametrize("pointer", ['("X.IMG", 3)', '("X.IMG", 21 <BYTES>)'])
@pytest.mark.parametrize(
    ("storage", "order"),
    [("BAND_SEQUENTIAL", "brc"), ("LINE_INTERLEAVED", "rbc"), ("SAMPLE_INTERLEAVED", "rcb")],
)
def test_pds3_images_with_bytes_around_their_lines(tmp_path, pointer, storage, order):
    lines = arranged(CUBE, order).reshape(-1, 7 if order == "brc" else 35)
    stored = np.pad(lines, ((0, 0), (2, 1))).astype(">i2")
    (tmp_path / "x.img").write_bytes(bytes(20) + stored.tobytes())
    path = image_label(
        tmp_path, pointer, "LINE_PREFIX_BYTES = 4\nLINE_SUFFIX_BYTES = 2", "", storage
    )
    assert_array_equal(read(path)[1], CUBE)
    assert_array_equal(read(tmp_path / "x.img")[1], CUBE)


def test_pds3_constants_may_be_bits_and_crism_has_its_own(tmp_path):
    cube = CUBE.astype("<f4")
    cube[0, 0, :2] = np.array(0xFF7FFFFB, "u4").view("f4"), 65535
    (tmp_path / "X.IMG").write_bytes(arranged(cube, "brc").tobytes())
    more, after = "MISSING_CONSTANT = 16#FF7FFFFB#", "INSTRUMENT_ID = CRISM\n"
    values = read(image_label(tmp_path, more=more, after=after, kind=32))[1]
    assert np.argwhere(np.isnan(values)).tolist() == [[0, 0, 0], [0, 0, 1]]


@pytest.mark.parametrize("corner", [1, 0])
def test_an_attached_qube_with_a_sideplane_and_backplanes(tmp_path, corner):
    cube = np.tile(CUBE, (4, 1, 1))
    cube[3, 2, 1] = -8192
    label = (
        "CCSD3ZF0000100000001NJPL3IF0PDS200000001 = SFDU_LABEL\nRECORD_BYTES = 512\n^QUBE = 3\n"
        "OBJECT = SPECTRAL_QUBE\nAXIS_NAME = (SAMPLE,BAND,LINE)\nCORE_ITEMS = (7,5,76)\n"
        'SUFFIX_ITEMS = (1,4,0)\nSUFFIX_BYTES = 4\n^STRUCTURE = "core.fmt"\nGROUP = BAND_BIN\n'
        f"BAND_BIN_CENTER = ({CENTRES})\nBAND_BIN_UNIT = MICROMETER\nEND_GROUP\nEND_OBJECT\nEND\n"
    )
    side, back = b"\1" * 4, b"\2" * (4 * 4 * (7 + corner))
    lines = (b"".join(band.tobytes() + side for band in row.T.astype(">i2")) + back for row in cube)
    content = label.encode().ljust(1024) + b"".join(lines)
    (path := tmp_path / "x.qub").write_bytes(content + bytes(-len(content) % 512))
    assert_refused(path, "'core.fmt' is not beside it")
    (tmp_path / "CORE.FMT").write_text(
        "CORE_ITEM_BYTES = 2\nCORE_ITEM_TYPE = SUN_INTEGER\nCORE_NULL = -8192"
    )
    opened, values = read(path)
    assert_array_equal(values, np.where(cube < 0, np.nan, cube))
    assert_array_equal(opened.metadata.wavelengths, WAVELENGTHS)


@pytest.mark.parametrize("kind", ["PDS3", "PDS4", "ISIS3"])
@pytest.mark.parametrize("name", ["../x.bin", "{}/x.bin", "..\\x.bin", "link.bin"])
def test_a_label_leads_only_to_a_file_beside_it(tmp_path, kind, name):
    (folder := tmp_path / "in").mkdir()
    (tmp_path / "x.bin").write_bytes(CUBE.tobytes())
    (folder / "link.bin").symlink_to(tmp_path / "x.bin")
    name = name.format(tmp_path)
    if kind == "PDS3":
        path = image_label(folder, f'"{name}"')
    else:
        label, data, more = (
            ("x.xml", "x.img", {})
            if kind == "PDS4"
            else ("x.lbl", "x.cub", {"data_location": "EXTERNAL"})
        )
        path = by_gdal(folder / label, kind, **more)
        path.write_text(path.read_text().replace(data, name))
    assert_refused(path, "only to a file beside it|link to another folder")


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("LINES = 19", "LINES = 20", "truncated"),
        ("LINES = 19", "LINES = 99999999999999", "truncated"),
        ("LINES = 19", "LINES = -19", "LINES is '-19'"),
        ("MSB_INTEGER", "VAX_REAL", "not supported"),
        ("BANDS = 5", "BANDS = 5 ENCODING_TYPE = HUFFMAN", "not supported"),
        ("BANDS = 5", 'NOTE = "open', "not closed"),
        ("BANDS = 5", "OBJECT = A\n" * 99, "too deeply"),
    ],
)
def test_a_broken_label_is_refused(tmp_path, old, new, words):
    (tmp_path / "X.IMG").write_bytes(CUBE.tobytes())
    path = image_label(tmp_path)
    path.write_text(path.read_text().replace(old, new))
    assert_refused(path, words)


def test_a_label_may_define_no_entities(tmp_path):
    path = by_gdal(tmp_path / "x.xml", "PDS4")
    path.write_text(
        path.read_text().replace("<Product_", '<!DOCTYPE a [<!ENTITY b "c">]><Product_', 1)
    )
    assert_refused(path, "DOCTYPE")


@given(
    st.lists(st.from_regex(r"[A-Z0-9#.]{0,5}[A-Z]", fullmatch=True).map("V".__add__), min_size=1),
    st.sampled_from([" ", "\r\n   ", " /* a, (b) */ ", " /* two\nlines */", "\n# note\n"]),
    st.sampled_from(["", '"']),
)
def test_a_list_is_the_same_however_it_is_laid_out(items, gap, quote):
    listed = f",{gap}".join(quote + item + quote for item in items)
    block = parse(f'Group = G{gap}Key{gap}={gap}({listed}){gap}<nm>{gap}End_Group\nEnd\n\0"').find(
        "G"
    )
    assert (block["KEY"].items, block["KEY"].unit) == (tuple(items), "nm")
