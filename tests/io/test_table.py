import csv
import io

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from moepcli.errors import InputError
from moepcli.io.cubes import create_derived_cube, open_cube
from moepcli.io.table.numbers import read_number
from tests.io.cube_files import assert_refused, read, rewrite

SPECTRA = np.random.default_rng(0).normal(5, 2, (12, 9)).round(4)
CENTRES = [400, 410.5, 421, 433, 440, 450, 460, 470, 480]
NAMES = [f"leaf {n}" for n in range(12)]


def rows(spectra=SPECTRA, corner="sample"):
    return [[corner, *CENTRES], *([n, *s] for n, s in zip(NAMES, spectra.tolist(), strict=True))]


def text(table, separator=",", decimal=".", **dialect):
    file = io.StringIO()
    spelled = [[str(c).replace(".", decimal) for c in row] for row in table]
    csv.writer(file, delimiter=separator, **{"lineterminator": "\n", **dialect}).writerows(spelled)
    return file.getvalue()


def saved(folder, content, name="x.csv", encoding="utf-8"):
    content = content if isinstance(content, str) else text(content)
    (folder / name).write_bytes(content.encode(encoding))
    return folder / name


def turned(table):
    return [*map(list, zip(*table, strict=True))]


@given(
    separator=st.sampled_from(",;\t| "),
    decimal=st.sampled_from(".,"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    above=st.sampled_from([[], [["Blätter 2024"], []], [["Laser", 785, *[""] * 8]]]),
    in_columns=st.booleans(),
)
def test_every_dialect_gives_the_same_spectra_and_comes_back(
    tmp_path_factory, separator, decimal, encoding, newline, quoting, above, in_columns
):
    table = turned(rows(corner="wavelength")) if in_columns else rows()
    table = [*above, *table[:5], [], *table[5:]]
    content = text(table, separator, decimal, lineterminator=newline, quoting=quoting)
    path = saved(tmp_path_factory.mktemp("table"), content, encoding=encoding)
    cube, values = read(path)
    assert_array_equal(values[:, 0], SPECTRA)
    assert_array_equal(cube.metadata.wavelengths, CENTRES)
    assert not cube.warnings
    again = rewrite(path, dtype="same").path
    assert_array_equal(read(again)[1], values)
    if quoting == csv.QUOTE_MINIMAL and separator != " ":
        assert again.read_bytes() == path.read_bytes()


@pytest.mark.parametrize(
    "table",
    [
        [[*row, "wet" if n else "state", n % 2 if n else "pH"] for n, row in enumerate(rows())],
        [["", "", *CENTRES], *([n % 4, n // 4, *s] for n, s in enumerate(SPECTRA))],  # a map's x, y
        [["", *CENTRES], *([n, *s] for n, s in enumerate(SPECTRA))],  # pandas
        [[f"X{c}" for c in CENTRES], *rows()[1:]],  # R
        [
            ["id", *(f"{c} nm" for c in CENTRES)],
            *([9 * n + 100, *s] for n, s in enumerate(SPECTRA)),
        ],
        [[f"# {CENTRES[0]}", *CENTRES[1:]], *SPECTRA],  # NumPy
        [CENTRES, *SPECTRA],
        turned([CENTRES, *SPECTRA]),
        turned([["Raman shift (cm-1)", *CENTRES], *([7 * n, *s] for n, s in enumerate(SPECTRA))]),
        [rows()[0], ["", *["counts"] * 9], *rows()[1:6], rows()[0], *rows()[6:], ["end of data"]],
        [[*row[1:], row[0]] for row in turned(rows(corner="wavelength"))],
        turned([line for row in rows()[1:] for line in (["nm", *CENTRES], row)]),
        [*rows(), ["Total", *SPECTRA.sum(0)]],
    ],
)
def test_labels_positions_and_notes_are_no_spectra(tmp_path, table):
    cube, values = read(saved(tmp_path, table))
    assert_array_equal(values[:, 0], SPECTRA)
    assert_array_equal(cube.metadata.wavelengths, CENTRES)


def test_numbers_that_are_left_out_earn_a_warning(tmp_path):
    assert "columns 'dry'" in read(saved(tmp_path, changed(0, 4, "dry")))[0].warnings[0]
    table = turned(rows(corner="nm"))
    table[3][0] = ""
    assert "line 4 has no wavelength" in read(saved(tmp_path, table))[0].warnings[0]


def test_a_few_wavelengths_among_like_values_are_known_by_the_labels_heading(tmp_path):
    table = [row[:5] for row in rows(SPECTRA * 100)]
    assert_array_equal(read(saved(tmp_path, table))[0].metadata.wavelengths, CENTRES[:4])
    assert read(saved(tmp_path, table[1:]))[0].shape == (12, 1, 4)


def test_the_x_of_a_wide_map_is_no_spectral_axis(tmp_path):
    table = [["", "", *CENTRES], *([n % 40 + 0.5, n // 40, *SPECTRA[n % 12]] for n in range(120))]
    assert read(saved(tmp_path, table))[0].shape == (120, 1, 9)


def test_a_spectrum_that_only_rises_is_no_header(tmp_path):
    rising = np.cumsum(abs(SPECTRA), 1).round(4)
    cube, values = read(saved(tmp_path, rising))
    assert_array_equal(values[:, 0], rising)
    assert "--axes br" in cube.warnings[0]
    assert_array_equal(read(tmp_path / "x.csv", axes="br")[1][:, 0], rising.T)


def test_empty_cells_are_missing_and_an_empty_spectrum_stays(tmp_path):
    table = rows()
    table[1][1], table[2][3], table[3][9], table[4][1:] = "", "NA", "#N/A", [""] * 9
    path = saved(tmp_path, table)
    values = read(path)[1][:, 0]
    assert np.argwhere(np.isnan(values)).tolist() == [[0, 0], [1, 2], [2, 8]]
    assert rewrite(path).path.read_text().splitlines()[4] == "leaf 3" + "," * 9


def test_what_begins_like_a_formula_stays_text(tmp_path):
    table = [["=TITLE()"], *rows(-SPECTRA)]
    table[2][0], table[3][0], table[4][0], table[5][0] = "=1+1", "@x", "-5", "007"
    cells = [*csv.reader(rewrite(saved(tmp_path, table)).path.read_text().splitlines())]
    assert [row[0] for row in cells[:6]] == ["'=TITLE()", "sample", "'=1+1", "'@x", "-5", "007"]
    assert float(cells[2][1]) == -SPECTRA[0, 0]


def changed(row, column, cell):
    table = rows()
    table[row][column] = cell
    return text(table)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (changed(3, 2, "<0.01"), "line 4 has '<0.01' in column 3"),
        (changed(3, 2, "1,5"), "line 4 has '1,5'"),
        (text(rows()).replace("leaf 3", "leaf, 3"), "line 5 has 11 cells"),
        (text(rows()).replace("leaf 3", '"leaf 3'), "line 5 opens a quotation"),
        (text(rows()[:1]) + text(rows()[1:]).replace(".", ","), "line 1 has 10 headings"),
        (text([["", *CENTRES], *([2.5 * n + 9, *s] for n, s in enumerate(SPECTRA))]), "--axes rb"),
        (
            text([["x", "wave", "counts"], *([x, c, 5.5] for x in range(4) for c in CENTRES)]),
            "pivot",
        ),
        (text(rows(np.where(SPECTRA > 5, "1,250", "987")), ";"), "decimals or thousands"),
        ("1," * 2000 + "\n1" * 2000, "line 1 has 2,001 cells"),
        ("name,colour\nleaf,green\n", "no table of numbers"),
        ("\0\1\2", "not plain text"),
    ],
    ids=range(11),
)
def test_a_doubt_is_named(tmp_path, content, words):
    assert_refused(saved(tmp_path, content), words)


@given(st.text(alphabet='0123456789.,;\t "\n-ex#', max_size=80))
def test_any_text_is_read_or_refused_for_a_reason(tmp_path_factory, content):
    try:
        assert read(saved(tmp_path_factory.mktemp("any"), content))[1].size
    except InputError as error:
        assert "damaged" not in str(error)


@given(st.floats(-1e9, 1e9), st.sampled_from([".,", ",.", ", ", ".'"]))
def test_grouped_thousands_read_back(value, marks):
    spelled = f"{value:,.2f}".translate(str.maketrans(".,", marks))
    assert read_number(spelled, marks[0]) == float(f"{value:.2f}")


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("axes", ["rb", "br"])
def test_a_matrix_comes_back_as_it_ran(tmp_path, order, axes):
    stored = np.asarray(SPECTRA if axes == "rb" else SPECTRA.T, order=order)
    np.save(path := tmp_path / "x.npy", stored)
    assert_array_equal(read(path, axes=axes)[1][:, 0], SPECTRA)
    assert_array_equal(np.load(rewrite(path, dtype="same", axes=axes).path), stored)
    assert_array_equal(np.load(rewrite(path, "npy", dtype="same", axes=axes).path), SPECTRA)


@pytest.mark.parametrize("format", ["envi", "hdf5", "npy"])
def test_a_table_converts(tmp_path, format):
    path = saved(tmp_path, text(turned(rows(corner="nm")), "\t"), "x.txt")
    assert_allclose(read(rewrite(path, format).path)[1][:, 0], SPECTRA, rtol=1e-6)


def test_coefficients_keep_their_labels(tmp_path):
    with (
        open_cube(saved(tmp_path, rows())) as cube,
        create_derived_cube(tmp_path, "scores", cube, ["a", "b"]) as writer,
    ):
        writer.write(0, np.ones((12, 1, 2)))
    assert writer.path.read_text().splitlines()[:2] == ["sample,a,b", "leaf 0,1.0,1.0"]
