from pathlib import Path

import numpy as np

SAMPLES = Path(__file__).parents[1] / "sample_data"


def test_the_sample_cube_has_no_gap_left_by_line_ends():
    values = np.fromfile(SAMPLES / "indian_pines/indian_pines.img", "<u2")
    counts = np.bincount(values >> 8)
    assert counts[13] > counts[[12, 14]].min() / 2
    assert counts[10] < counts[[9, 11]].max()
