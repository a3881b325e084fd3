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


def write_streams(path, images, steps=(1,), prepare=lambda stream: None, **options):
    """A stream for each step, which thins the pixels."""
    with av.open(str(path), "w") as container:
        streams = [container.add_stream("h264", rate=25, options=options) for _ in steps]
        for stream, step in zip(streams, steps, strict=True):
            stream.height, stream.width = images[0, ::step, ::step].shape[:2]
            prepare(stream)
        for image in [*images, None]:
            for stream, step in zip(streams, steps, strict=True):
                pixels = None if image is None else np.ascontiguousarray(image[::step, ::step])
                frame = None if image is None else av.VideoFrame.from_ndarray(pixels, "rgb24")
                container.mux(stream.encode(frame))
    return path


@pytest.mark.parametrize("turns", range(4))
@pytest.mark.parametrize("mirrored", [False, True])
def test_a_clip_is_read_as_a_player_shows_it(tmp_path, turns, mirrored):
    images = np.zeros((1, 32, 48, 3), np.uint8)
    images[:, :16, :16] = 200

    def prepare(stream):
        stream.set_display_rotation(90 * turns, hflip=mirrored)
        stream.codec_context.sample_aspect_ratio = Fraction(2)

    frames = open_frames(write_streams(tmp_path / "a.mp4", images, prepare=prepare))
    shown = np.rot90(images[0], turns)[:, :: -1 if mirrored else 1]
    assert_array_equal(next(iter(frames))[1] > 100, shown > 100)
    assert frames.pixel_aspect == (Fraction(1, 2) if turns % 2 else 2)


def test_of_two_streams_the_larger_is_read_and_that_is_said(tmp_path):
    def unmark(stream):
        stream.disposition = 0

    frames = open_frames(write_streams(tmp_path / "a.mkv", textured(3), (2, 1), unmark))
    assert frames.frame_shape == (32, 48, 3)
    assert "2 video streams" in frames.warnings[0]


@pytest.mark.parametrize("limited", [True, False])
def test_the_colour_range_is_honoured(tmp_path, limited):
    with av.open(str(tmp_path / "a.mkv"), "w") as container:
        stream = container.add_stream("ffv1", rate=25, width=16, height=16, pix_fmt="yuv420p")
        planes = np.full((24, 16), 128, np.uint8)
        planes[:16] = 16
        frame = av.VideoFrame.from_ndarray(planes, "yuv420p")
        frame.color_range = stream.codec_context.color_range = 1 if limited else 2
        container.mux([*stream.encode(frame), *stream.encode(None)])
    assert_allclose(next(iter(open_frames(tmp_path / "a.mkv")))[1], 0 if limited else 16, atol=1)


def test_a_colour_matrix_that_ffmpeg_lacks_is_still_read(tmp_path):
    options = {"x264-params": "colormatrix=bt2020c"}
    frames = open_frames(write_streams(tmp_path / "a.mp4", textured(3), **options))
    assert_allclose([image.mean() for _, image in frames], [20, 30, 40], atol=3)


@pytest.mark.parametrize("channels", [1, 3])
def test_a_palette_gives_grey_or_colour(tmp_path, channels):
    palette = np.arange(255, -1, -1, dtype=np.uint8)[:, None].repeat(4, 1)
    palette[:, 0], palette[:, 3] = 255, palette[:, 3] * (channels == 1)
    indices = textured(1)[0, ..., 0].copy()
    with av.open(str(tmp_path / "a.avi"), "w") as container:
        stream = container.add_stream("rawvideo", rate=25, width=48, height=32, pix_fmt="pal8")
        container.mux(stream.encode(av.VideoFrame.from_ndarray((indices, palette), "pal8")))
    pixels = next(iter(open_frames(tmp_path / "a.avi")))[1]
    assert_array_equal(pixels, palette[indices][..., 1 : 1 + channels])


def test_an_edit_list_is_no_truncation(tmp_path):
    path = write_streams(tmp_path / "a.mp4", textured().repeat(3, 0), g="10", bf="0")
    content = bytearray(path.read_bytes())
    scale = struct.unpack_from(">I", content, content.rindex(b"mvhd") + 16)[0]
    struct.pack_into(">I", content, content.rindex(b"elst") + 12, scale * 4 // 5)
    path.write_bytes(content)
    frames = open_frames(path)
    assert (frames.counted(), frames.warnings) == (20, [])


@pytest.mark.parametrize(("bits", "level"), [(8, 130), (16, 130), (16, 40000)])
def test_bayer_video_keeps_its_depth(tmp_path, bits, level):
    header = b"LUCAM-RECORDER" + struct.pack("<7i", 0, 8, 0, 48, 32, bits, 3)  # 8 is RGGB
    mosaic = np.full((3, 32, 48), level, f"<u{bits // 8}")
    (tmp_path / "a.ser").write_bytes(header.ljust(178, b"\0") + mosaic.tobytes())
    frames = open_frames(tmp_path / "a.ser")
    assert frames.dtype == mosaic.dtype
    assert_array_equal(np.unique([image for _, image in frames]), [level])


@pytest.mark.parametrize(
    ("suffix", "codec", "ending"),
    [
        *(("wmv", "wmv2", ending) for ending in ("sound", "late start", "still")),
        *((suffix, "mpeg4", "still") for suffix in ("avi", "mkv")),
        *(("wtv", "mpeg2video", ending) for ending in ("sound", "late start")),
        *(("flv", "flv", ending) for ending in ("late start", "still")),
    ],
)
def test_a_file_that_lasts_longer_than_its_frames_is_not_truncated(tmp_path, suffix, codec, ending):
    with av.open(str(path := tmp_path / f"a.{suffix}"), "w") as container:
        stream = container.add_stream(codec, rate=25, width=48, height=32, bit_rate=2_000_000)
        sound = container.add_stream("mp2", rate=44100) if ending == "sound" else None
        packets = []
        for index, image in enumerate(textured()):
            frame = av.VideoFrame.from_ndarray(image)
            frame.pts, frame.time_base = index + 100 * (ending == "late start"), Fraction(1, 25)
            packets += stream.encode(frame)
        packets += stream.encode(None)
        packets[-1].duration = 50 if ending == "still" else 1
        if sound:
            silence = av.AudioFrame.from_ndarray(np.zeros((2, 88200), "f4"), "fltp", "stereo")
            silence.sample_rate, silence.pts = 44100, 0
            packets += [*sound.encode(silence), *sound.encode(None)]
        container.mux(packets)
    frames = open_frames(path)
    assert (frames.counted(), frames.warnings) == (20, [])
    if suffix != "wtv":  # which has its index at the end, and does not open without it
        path.write_bytes(path.read_bytes()[: path.stat().st_size * 3 // 5])
        frames = open_frames(path)
        assert frames.counted() < 20 or ending == "sound"  # then only the sound is cut
        assert "truncated" in frames.warnings[-1]
