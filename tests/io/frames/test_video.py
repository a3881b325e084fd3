import struct
import wave
from fractions import Fraction

import av
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from moepcli import InputError
from moepcli.io.frames import open_frames

CODECS = {"mp4": "h264", "mkv": "h264", "ts": "h264", "avi": "mpeg4", "webm": "vp8", "mov": "mpeg4"}


def textured(count=20, shape=(32, 48, 3)):
    """Frames that compress badly, and whose mean level tells their index."""
    grain = np.random.default_rng(0).integers(-9, 10, (count, *shape))
    return (grain + 20 + 10 * np.arange(count).reshape(-1, 1, 1, 1)).astype(np.uint8)


def encode(path, images, codec=None, formats=("rgb24", "yuv420p"), times=None, **options):
    with av.open(str(path), "w", container_options=options) as container:
        stream = container.add_stream(codec or CODECS[path.suffix[1:]], rate=25)
        stream.height, stream.width = images[0].shape[:2]
        stream.pix_fmt, stream.bit_rate = formats[1], 2_000_000
        for index, image in enumerate(images):
            frame = av.VideoFrame.from_ndarray(image.squeeze(), format=formats[0])
            frame.pts, frame.time_base = times[index] if times else index, Fraction(1, 25)
            container.mux(stream.encode(frame))
        container.mux(stream.encode(None))
    return path


@pytest.mark.parametrize("suffix", CODECS)
def test_frames_are_counted_by_decoding(tmp_path, suffix):
    with open_frames(encode(tmp_path / f"a.{suffix}", textured())) as frames:
        assert frames.count is None
        assert frames.describe()["shape"] == [20, 32, 48, 3]
        names, images = zip(*frames, strict=True)
    assert names == tuple(f"{index:06d}" for index in range(20))
    assert_allclose(np.mean(images, axis=(1, 2, 3)), range(20, 220, 10), atol=3)
    assert (frames.count, frames.warnings) == (20, [])


def test_chosen_frames_stop_at_the_end(tmp_path):
    frames = open_frames(encode(tmp_path / "a.mkv", textured()))
    every, chosen = dict(frames), list(frames.read([2, 2, 19, 20, 50]))
    assert [name for name, _ in chosen] == ["000002", "000002", "000019"]
    for name, image in chosen:
        assert_array_equal(image, every[name])


@pytest.mark.parametrize("suffix", ["avi", "mkv", "mp4"])
def test_a_variable_rate_is_neither_resampled_nor_warned_of(tmp_path, suffix):
    times = [*range(10), *range(12, 52, 4)]
    frames = open_frames(encode(tmp_path / f"a.{suffix}", textured(), times=times))
    assert (len(list(frames)), frames.warnings) == (20, [])


@pytest.mark.parametrize(
    ("name", "options"), [("a.avi", {}), ("a.mkv", {}), ("a.mp4", {"movflags": "+faststart"})]
)
def test_a_cut_file_earns_one_warning(tmp_path, name, options):
    path = encode(tmp_path / name, textured(shape=(96, 96, 3)), **options)
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 6 // 10])
    frames = open_frames(path)
    assert 0 < len(list(frames)) == len(list(frames)) < 20
    assert sum("ends early" in warning for warning in frames.warnings) == 1


def test_a_cut_mp4_without_its_index_is_refused(tmp_path):
    path = encode(tmp_path / "a.mp4", textured())
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(InputError, match=r"a\.mp4: cannot decode .* truncated"):
        open_frames(path)


def test_rotation_is_applied(tmp_path):
    path = encode(tmp_path / "a.mov", textured(3))
    (_, flat), *_ = open_frames(path)
    content = bytearray(path.read_bytes())
    matrix = content.index(b"tkhd") + 44
    content[matrix : matrix + 20] = struct.pack(">5i", 0, 1 << 16, 0, -(1 << 16), 0)  # clockwise
    path.write_bytes(content)
    frames = open_frames(path)
    assert frames.frame_shape == (48, 32, 3)
    assert_array_equal(next(iter(frames))[1], np.rot90(flat, -1))


@pytest.mark.parametrize(
    ("formats", "dtype", "channels"),
    [(("gray",) * 2, "u1", 1), (("gray16le",) * 2, "u2", 1), (("rgb48le", "gbrp16le"), "u2", 3)],
)
def test_grey_and_deep_video_is_exact(tmp_path, rng, formats, dtype, channels):
    images = rng.integers(0, np.iinfo(dtype).max, (3, 15, 17, channels), dtype)
    frames = open_frames(encode(tmp_path / "a.mkv", images, "ffv1", formats))
    assert_array_equal([image for _, image in frames], images, strict=True)


def test_a_change_of_size_is_refused(tmp_path):
    first = encode(tmp_path / "a.h264", textured(3, (32, 32, 3)), "h264").read_bytes()
    second = encode(tmp_path / "b.h264", textured(3, (48, 32, 3)), "h264").read_bytes()
    (tmp_path / "both.h264").write_bytes(first + second)
    with pytest.raises(InputError, match="from 32 x 32 to 32 x 48"):
        list(open_frames(tmp_path / "both.h264"))


def test_sound_text_and_playlists_are_not_video(tmp_path):
    with wave.open(str(tmp_path / "a.wav"), "w") as sound:
        sound.setparams((1, 2, 8000, 0, "NONE", ""))
        sound.writeframes(bytes(800))
    encode(tmp_path / "a.ts", textured(3))
    (tmp_path / "a.txt").write_text("some notes\n" * 500)
    (tmp_path / "a.ffconcat").write_text("ffconcat version 1.0\nfile a.ts\n")
    (tmp_path / "a.mp4").touch()
    for name in ("a.wav", "a.txt", "a.ffconcat", "a.mp4"):
        with pytest.raises(InputError, match="not a video"):
            open_frames(tmp_path / name)


def test_a_file_of_sound_alone_is_refused(tmp_path):
    with av.open(str(tmp_path / "a.mkv"), "w") as container:
        stream = container.add_stream("pcm_s16le", rate=8000, layout="mono")
        frame = av.AudioFrame.from_ndarray(np.zeros((1, 800), np.int16), layout="mono")
        frame.sample_rate = 8000
        container.mux(stream.encode(frame))
    with pytest.raises(InputError, match="no video stream"):
        open_frames(tmp_path / "a.mkv")


def test_tags_that_are_not_utf_8_do_not_matter(tmp_path):
    path = encode(tmp_path / "clip.avi", textured())
    assert b"Lavf" in path.read_bytes()  # the tag that names the encoder
    path.write_bytes(path.read_bytes().replace(b"Lavf", b"Caf\xe9"))
    with open_frames(path) as frames:
        assert frames.counted() == 20
