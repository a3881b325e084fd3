import numpy as np
import pytest
from PIL import Image

from moepcli.errors import InputError
from moepcli.jobs.mask_file import read_mask

DISC = np.hypot(*np.ogrid[-10:10, -15:15]) < 8


@pytest.mark.parametrize(
    ("name", "pixels"),
    [
        ("bits.png", DISC),
        ("ones.png", DISC.astype(np.uint8)),
        ("deep.png", DISC * np.uint16(256)),
        ("blue.bmp", DISC[..., None] * np.uint8([0, 0, 9])),
        ("cut_out.png", np.dstack([np.full((20, 30, 3), 255), DISC * 255]).astype(np.uint8)),
        ("lossy.jpg", DISC * np.uint8(255)),
    ],
)
def test_a_mask_is_read_however_it_was_drawn(name, pixels, tmp_path):
    Image.fromarray(pixels).save(tmp_path / name)
    np.testing.assert_array_equal(read_mask(tmp_path / name, (20, 30, 3)), DISC)


@pytest.mark.parametrize(
    ("pixels", "cause"),
    [(DISC.T, "is 20 x 30 pixels but the input is 30 x 20"), (DISC & False, "is empty")],
)
def test_an_unusable_mask_is_refused_by_name(pixels, cause, tmp_path):
    Image.fromarray(pixels).save(tmp_path / "roi.png")
    with pytest.raises(InputError, match=f"roi.png: the mask {cause}"):
        read_mask(tmp_path / "roi.png", (20, 30))
