import pytest
from numpy.testing import assert_array_equal

from moepcli.errors import InputError
from moepcli.jobs.lights_file import read_lights

NAMES = ["a", "b 2", "c"]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_lights_may_have_commas_comments_and_no_strength(tmp_path, encoding):
    path = tmp_path / "lights.csv"
    path.write_text("# x y z\r\n0, 0, 2\r\n\r\n1\t0 0 0.5 # side\r\n0,1,0", encoding)
    lamps = read_lights(path, 3)
    assert_array_equal(lamps.directions, [[0, 0, 1], [1, 0, 0], [0, 1, 0]])
    assert_array_equal(lamps.strengths, [1, 0.5, 1])


@pytest.mark.parametrize(
    "text", ['"X","Y","Z"\n0,0,0.5,\n,,,\n1,0,0,\n0,1,0,', "x;y;z\n0;0;0,5\n1;0;0\n0;1;0"]
)
def test_lights_may_come_from_a_spreadsheet(tmp_path, text):
    (tmp_path / "lights.csv").write_text(text)
    directions = read_lights(tmp_path / "lights.csv", 3).directions
    assert_array_equal(directions, [[0, 0, 1], [1, 0, 0], [0, 1, 0]])


@pytest.mark.parametrize(
    "text",
    [
        "0,0\t0,0\t0,5\n1,0\t0,0\t0,0\n0,0\t1,0\t0,0",
        "0 0 0,5\n1,5 0 0\n0 1,5 0",
        "Dome 2, 2024\n\nid,Z,light_y,X\n7,2,0,0\n8,0,0,1\n9,0,1,0",
        "file;z;y;x\nC.png;0;1;0\na.png;0,5;0;0\nb 2.png;0;0;1\nother.png;1;1;1",
        "3\nC:\\my dome\\c.jpg 0 1 0\nC:\\my dome\\a.jpg 0 0 1\nC:\\my dome\\b 2.jpg 1 0 0\n",
        "3\n001 0 0 1\n002 1 0 0\n003 0 1 0",
    ],
)
def test_lights_go_by_their_headings_and_their_names(tmp_path, text):
    (tmp_path / "lights.lp").write_text(text)
    lamps = read_lights(tmp_path / "lights.lp", 3, NAMES)
    assert_array_equal(lamps.directions, [[0, 0, 1], [1, 0, 0], [0, 1, 0]])
    assert_array_equal(lamps.strengths, 1)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("a 0 0 1\nc 1 0 0\nd 0 1 0", "no light for 'b 2'"),
        ("a 0 0 1\na 1 0 0\nc 0 1 0", "two lights for 'a'"),
        ("x,y,z\n0,0,1\n1,,0\n0,1,0", "line 3 is not"),
        ("0,0,1\n1,?x,0,0,1\n0,1,0", "line 2 is not"),
    ],
)
def test_lights_that_cannot_be_paired_are_refused(tmp_path, text, cause):
    (tmp_path / "lights.txt").write_text(text)
    with pytest.raises(InputError, match=cause):
        read_lights(tmp_path / "lights.txt", 3, NAMES)
