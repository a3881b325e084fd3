import json

import numpy as np
import pytest
from PIL import Image

from tests.cli.inputs import clean_and_noisy, moepcli


@pytest.mark.parametrize("where", [np.s_[7, 3, 3], np.s_[:, 3, 3], np.s_[7, :3]])
@pytest.mark.parametrize("wild", [np.finfo(np.float32).min, 65535])
def test_wild_values_leave_the_pictures_their_levels(tmp_path, where, wild):
    clean, noisy = (images.astype(np.float32) / 255 for images in clean_and_noisy("face-model"))
    noisy[where] = wild
    np.save(tmp_path / "stack.npy", noisy)
    call = ("face-model", tmp_path / "stack.npy", "-o", tmp_path / "out", "--write", "restored")
    scale = json.loads(moepcli(*call, "--json").stdout)["png_scale"]
    levels = np.array(Image.open(tmp_path / "out/restored/000007.png"))
    assert np.median(np.abs(scale["offset"] + scale["gain"] * levels - clean[7])) < 0.01
