import json
import re
import runpy
from pathlib import Path

import numpy as np
import pytest

DOCS = Path(__file__).parents[1] / "docs"
SCRIPT = runpy.run_path(str(DOCS / "draw_tutorial.py"))


@pytest.fixture(scope="module")
def followed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tutorial")
    return folder, SCRIPT["follow"](folder)


def test_the_good_run_passes_its_audit_and_the_bad_one_says_what_mends_it(followed):
    good, bad = (
        json.loads((followed[0] / f"out/{name}/summary.json").read_text())
        for name in ("pines", "low")
    )
    assert good["audit"]["passed"]
    assert "report.html" in good["outputs"]
    assert SCRIPT["CLEAR_BAND"] in bad["audit"]["failed_bands"]
    assert any("higher --rank" in warning for warning in bad["warnings"])


def test_the_detector_finds_its_target_and_little_else(followed):
    scores = followed[1]["scores"]
    assert scores[26, 49] > 0.9
    assert np.mean(scores > 0.5) < 0.01
    assert len(set(followed[1]["classes"])) == 6


def test_with_a_little_noise_kept_a_stock_detector_works(followed):
    kept, scores = followed[1]["kept"], followed[1]["kept_scores"]
    spread = np.linalg.eigvalsh(np.corrcoef(kept.reshape(-1, kept.shape[2]).T))
    assert spread[0] > 1e-9 * spread[-1]
    assert np.unravel_index(scores.argmax(), scores.shape) == (26, 49)
    assert np.mean(scores > 0.5) < 0.01


def test_the_script_draws_the_pages_pictures(followed, tmp_path):
    SCRIPT["draw"](*followed, tmp_path)
    shown = re.findall(r"!\[.*\]\((.*)\)", (DOCS / "tutorial.md").read_text(encoding="utf-8"))
    assert sorted(path.name for path in tmp_path.iterdir()) == sorted(shown)
