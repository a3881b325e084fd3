from functools import cache
from pathlib import Path

from benchmarks.scenes import add_noise, mixed_scene, mpsnr
from moepcli import denoise_hsi
from moepcli.io.cubes import open_cube

SAMPLE = Path(__file__).parents[3] / "sample_data/indian_pines/indian_pines.hdr"
CLEAN = mixed_scene(56, 52, 60)
CLEAN.flags.writeable = False


@cache
def restored_from(kind):
    return denoise_hsi(add_noise(CLEAN, kind))


def quality(kind):
    return mpsnr(CLEAN, restored_from(kind).restored)


def real_scene():
    with open_cube(SAMPLE) as cube:
        return cube.read(0, cube.shape[0])


def kinds(result):
    return {found["kind"]: found for found in result.summary["noise_kinds"]}
