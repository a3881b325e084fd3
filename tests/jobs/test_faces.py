import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

from moepcli.cli import main
from moepcli.io.frames import open_frames
from moepcli.io.pictures.png import write_png
from moepcli.io.pictures.reader import read_picture
from moepcli.jobs.faces import run
from moepcli.jobs.output.folder import open_output
from moepcli.jobs.requests.faces import FaceRequest
from tests.tasks.faces.heads import fitted_head, head

SAMPLE = Path(__file__).parents[2] / "sample_data" / "faces"


def face_model(source, out, *options, code=0):
    result = CliRunner().invoke(main, ["face-model", *map(str, (source, "-o", out, *options))])
    assert result.exit_code == code, result.output
    return result.stderr if code else json.loads((out / "summary.json").read_text())


def save(folder, images):
    folder.mkdir()
    for index, image in enumerate(images):
        write_png(folder / f"p{index}.png", image)
    return folder


def load(folder):
    return np.stack([pixels for _, pixels in open_frames(folder)])


@pytest.fixture(scope="module")
def sample_run(tmp_path_factory):
    out = tmp_path_factory.mktemp("sample")
    everything = "restored,noise,components,basis,model,report,split"
    options = ("--write", everything, "--lights", SAMPLE / "lights.txt")
    return out, face_model(SAMPLE / "bust", out, *options)


def test_the_sample_is_restored_to_its_truth(sample_run):
    out, summary = sample_run
    assert np.abs(load(out / "restored") - load(SAMPLE / "truth").astype(float)).mean() < 1
    assert summary["images"] == sorted(path.stem for path in (out / "restored").iterdir())
    assert len(summary["outlier_share"]) == summary["input"]["shape"][0] == 32
    assert load(out / "basis").shape == (4, 80, 64, 1)
    assert load(out / "components").max() == summary["K_final"]
    assert "light_" in (out / "report.html").read_text(encoding="utf-8")


def test_noise_is_yellow_or_blue_and_its_parts_add_up(sample_run):
    out, summary = sample_run
    difference = (load(SAMPLE / "bust") - load(out / "restored").astype(float))[..., 0]
    noise = load(out / "noise")
    assert_array_equal(noise[difference > 2] > 0, np.tile([1, 1, 0], ((difference > 2).sum(), 1)))
    assert_array_equal(noise[difference < -2] > 0, np.tile([0, 0, 1], ((difference < -2).sum(), 1)))
    parts = [load(out / f"noise_{label + 1}") for label in range(summary["K_final"])]
    assert_array_equal(sum(parts), noise)


def test_the_saved_model_restores_one_new_photograph(sample_run, tmp_path):
    photo = load(SAMPLE / "bust")[5]
    photo[10:45, 5:35] = 200
    options = ("--model", sample_run[0] / "model.h5", "--write", "restored")
    face_model(save(tmp_path / "in", [photo]), tmp_path / "out", *options)
    restored = load(tmp_path / "out" / "restored")[0].astype(float)
    assert np.abs(restored - load(SAMPLE / "truth")[5]).mean() < 1.5


def test_sixteen_bit_colour_keeps_its_depth(tmp_path):
    rendering, _ = head(colour=True)
    source = save(tmp_path / "in", np.rint(rendering.photos * 257).astype(np.uint16))
    face_model(source, tmp_path / "out", "--write", "restored,components")
    restored = load(tmp_path / "out" / "restored")
    assert restored.dtype == np.uint16
    assert np.abs(restored / 257 - rendering.truth).mean() < 1.5
    assert load(tmp_path / "out" / "components").shape == (24, 40, 32, 1)


def test_a_float_stack_is_scaled_as_the_summary_says(tmp_path):
    np.save(tmp_path / "in.npy", head()[1][..., 0] * 0.03)
    scale = face_model(tmp_path / "in.npy", tmp_path / "out", "--write", "restored")["png_scale"]
    restored = scale["offset"] + scale["gain"] * load(tmp_path / "out" / "restored")
    assert np.abs(restored / 0.03 - fitted_head().restored).mean() < 0.1
    assert (tmp_path / "out" / "restored" / "000023.png").exists()


def test_a_small_memory_budget_changes_nothing(tmp_path):
    source = save(tmp_path / "in", head()[1])
    with open_output(tmp_path / "out") as output:
        run(source, output, FaceRequest(write=frozenset({"restored"}), memory=1))
        assert_array_equal(load(output.staging / "restored"), np.rint(fitted_head().restored))


def test_transparent_pixels_are_filled_in(tmp_path):
    rendering, photos = head()
    source = save(tmp_path / "in", photos)
    alpha = np.full_like(photos[6], 255)
    alpha[:15] = 0
    Image.fromarray(np.dstack([photos[6] & alpha, alpha])).save(source / "p6.png")
    face_model(source, tmp_path / "out", "--write", "restored,components")
    assert_array_equal(load(tmp_path / "out" / "components")[6] == 0, alpha == 0)
    assert np.abs(load(tmp_path / "out" / "restored") - rendering.truth)[6, :15].mean() < 2


def test_yale_strays_are_skipped_and_listed(tmp_path):
    source = save(tmp_path / "in", head()[1])
    Image.new("L", (640, 480)).save(source / "s_P00_Ambient.pgm")
    shutil.copy(source / "p0.png", source / "s_P00A+095E+00.pgm.bad")
    (source / "WS_FTP.LOG").touch()
    summary = face_model(source, tmp_path / "out", "--write", "basis")
    assert (len(summary["images"]), len(summary["input"]["skipped"])) == (24, 3)


def test_too_few_images_and_an_odd_size_are_refused(tmp_path):
    source = save(tmp_path / "in", head()[1][:3])
    assert "3 images are too few" in face_model(source, tmp_path / "out", code=2)
    write_png(source / "q_odd.png", head()[1][0, :20])
    assert "q_odd.png is 32 x 20" in face_model(source, tmp_path / "out", code=2)
    assert not (tmp_path / "out" / "summary.json").exists()


def test_the_samples_normals_and_albedo_are_written_exactly_and_as_pictures(sample_run):
    out, _ = sample_run
    normals, albedo = np.load(out / "normals.npy"), np.load(out / "albedo.npy")
    assert np.sum(normals * np.load(SAMPLE / "normals.npy"), 2).mean() > np.cos(np.radians(0.5))
    assert np.abs(albedo - np.load(SAMPLE / "albedo.npy")).mean() < 0.004
    assert_allclose(read_picture(out / "normals.png").pixels / 65535 * 2 - 1, normals, atol=1e-4)
    levels = read_picture(out / "albedo.png").pixels[..., 0]
    assert_allclose(levels / 65535 * albedo.max(), albedo, atol=1e-4)
    assert "The surface" in (out / "report.html").read_text(encoding="utf-8")


def test_a_mask_among_the_photographs_is_not_one_of_them_and_is_saved_with_the_model(tmp_path):
    photos, mask = head()[1], np.tri(40, 32, dtype=bool)
    source = save(tmp_path / "in", photos)
    write_png(source / "object.png", mask)
    summary = face_model(
        source,
        tmp_path / "out",
        "--mask",
        source / "object.png",
        "--write",
        "restored,components,model",
    )
    assert len(summary["images"]) == 24
    assert summary["options"]["mask"] == str(source / "object.png")
    options = ("--model", tmp_path / "out/model.h5", "--write", "restored")
    face_model(save(tmp_path / "new", photos[:2]), tmp_path / "again", *options)
    assert_array_equal(load(tmp_path / "again/restored")[:, ~mask], photos[:2, ~mask])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("0 0 1\n0 x 1", "line 2 is not"),
        ("0 1", "line 1 is not"),
        ("0 0 1", "1 lights for 32"),
        ("", "0 lights for 32"),
    ],
)
def test_a_bad_file_of_lights_is_refused_by_name(tmp_path, text, cause):
    (tmp_path / "lights.txt").write_text(text)
    error = face_model(SAMPLE / "bust", tmp_path / "o", "--lights", tmp_path / "lights.txt", code=2)
    assert "lights.txt" in error
    assert cause in error


def test_normals_need_lights(tmp_path):
    assert "--lights" in face_model(SAMPLE / "bust", tmp_path, "--write", "normals", code=2)
