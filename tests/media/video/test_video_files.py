from fractions import Fraction

import av
import numpy as np
import pytest
from PIL import Image
from support.clips import audio_packets, decoded_frames, moving_clip, write_clip

from rec_dist.errors import CorruptError, InputError
from rec_dist.media import sinks
from rec_dist.media.base import Metadata, full_region
from rec_dist.media.sources import open_source
from rec_dist.media.video.colour import Colour, rgb_to_planes, yuv_to_rgb
from rec_dist.media.video.timing import duration_seconds

CLIP = moving_clip(20)


def read_all(path, **options):
    with open_source(path, **options) as source:
        return source.read(full_region(source.signal.shape))


def copy(path, target, region=None, **options):
    with open_source(path, **options) as source:
        return sinks.write(target, source.signal, source.metadata, source.read, (8, 32, 32, 3), region)


def rgb(path):
    return np.stack([frame.to_ndarray(format="rgb24") for frame in decoded_frames(path)])


def distance(one, other):
    return np.abs(one.astype(float) - other).mean()


@pytest.mark.parametrize(
    ("name", "codec"),
    [
        ("a.mp4", "libx264"),
        ("a.mkv", "libx265"),
        ("a.webm", "libvpx-vp9"),
        ("a.avi", "libx264"),
        ("a.avi", "mpeg4"),
        ("a.ts", "libx264"),
        ("a.mpg", "mpeg2video"),
        ("a.h264", "libx264"),
        ("a.y4m", "rawvideo"),
    ],
)
def test_any_part_of_any_container_reads_as_in_order(tmp_path, name, codec):
    path = write_clip(tmp_path / name, CLIP, codec)
    whole = read_all(path)
    assert whole.shape == CLIP.shape
    assert distance(whole, rgb(path)) < 2
    with open_source(path) as source:
        for start in (13, 2, 17, 5, 11, 0):
            region = (slice(start, start + 3), slice(5, 30), slice(7, 64), slice(0, 3))
            assert np.array_equal(source.read(region), whole[region])
    assert np.array_equal(read_all(path, frames=slice(7, -2)), whole[7:-2])


def test_a_late_part_is_read_without_decoding_the_start(tmp_path):
    path = write_clip(tmp_path / "a.mp4", CLIP)
    expected = read_all(path)[18:]
    with av.open(str(path)) as container:
        packet = list(container.demux(video=0))[7]
    data = bytearray(path.read_bytes())
    data[packet.pos : packet.pos + packet.size] = b"\xff" * packet.size
    path.write_bytes(data)
    assert np.array_equal(read_all(path, frames=slice(18, None)), expected)
    with pytest.raises(InputError, match=r"a\.mp4"):
        read_all(path)


@pytest.mark.parametrize("suffix", [".mkv", ".mp4", ".webm"])
@pytest.mark.parametrize("turn", [(90, False), (270, True)])
def test_times_orientation_aspect_and_colour_survive(tmp_path, suffix, turn):
    ticks = [40, 73, 140, 150, 400, 433]
    tags = {"colorspace": 1, "color_range": 2, "color_primaries": 1, "color_trc": 1}
    path = write_clip(
        tmp_path / "in.mp4",
        CLIP[:6],
        ticks=ticks,
        unit=Fraction(1, 1000),
        turn=turn,
        sample_aspect_ratio=Fraction(4, 3),
        **tags,
    )
    notes = copy(path, out := tmp_path / f"out{suffix}")
    assert any("lossily" in note for note in notes) == (suffix != ".mkv")
    before, after = decoded_frames(path), decoded_frames(out)
    assert [frame.time for frame in after] == pytest.approx([frame.time for frame in before], abs=1e-6)
    assert bytes(after[0].side_data["DISPLAYMATRIX"])[:20] == bytes(before[0].side_data["DISPLAYMATRIX"])[:20]
    assert {name: getattr(after[0], name) for name in tags} == tags
    with av.open(str(out)) as container:
        assert container.streams.video[0].sample_aspect_ratio == Fraction(4, 3)
    assert distance(rgb(out), rgb(path)) < 3


@pytest.mark.parametrize("colour", [Colour(1, 1), Colour(2, 0), Colour(9, 2)])
def test_ten_bit_yuv_holds_eight_bit_rgb_exactly(colour):
    pixels = np.random.default_rng(0).integers(0, 256, (300, 300, 3), np.uint8)
    assert np.array_equal(yuv_to_rgb(rgb_to_planes(pixels, 255, colour, 10), colour, 10, 8), pixels)


@pytest.mark.parametrize("suffix", [".mkv", ".y4m", "", ".apng", ".webp"])
@pytest.mark.parametrize("layout", ["bgr0", "yuv444p"])
def test_lossless_outputs_keep_every_value_at_odd_sizes(tmp_path, suffix, layout):
    path = write_clip(tmp_path / "in.mkv", CLIP[:4, :33, :21], "ffv1", layout)
    copy(path, out := tmp_path / f"out{suffix}")
    found = read_all(out)
    if suffix == ".y4m":
        planes = np.stack([np.frombuffer(part, "<u2") for part in out.read_bytes().split(b"FRAME\n")[1:]])
        found = np.stack([yuv_to_rgb(frame.reshape(3, 33, 21), Colour(2), 10, 8) for frame in planes])
        assert np.abs(rgb(out).astype(int) - found).max() <= 2
    assert np.array_equal(found, read_all(path))


@pytest.mark.parametrize("suffix", [".mkv", ".y4m", ".mp4"])
def test_ten_bits_survive(tmp_path, suffix):
    path = write_clip(tmp_path / "in.mkv", CLIP[:3], "ffv1", "yuv420p10le")
    samples = read_all(path)
    assert samples.dtype == np.uint16
    assert distance(samples * (255 / 1023), CLIP[:3]) < 2
    assert len(np.unique(samples % 4)) == 4
    copy(path, out := tmp_path / f"out{suffix}")
    assert decoded_frames(out)[0].format.components[0].bits == 10
    assert distance(read_all(out), samples) < (12 if suffix == ".mp4" else 0.5)


@pytest.mark.parametrize(
    ("name", "codecs", "suffix"),
    [
        ("in.mp4", ["aac", "ac3"], ".mkv"),
        ("in.mp4", ["aac"], ".mp4"),
        ("in.mkv", ["libopus", "pcm_s16le", "flac"], ".mkv"),
    ],
)
def test_audio_tracks_come_through_untouched(tmp_path, name, codecs, suffix):
    path = write_clip(tmp_path / name, CLIP, audio=codecs)
    copy(path, out := tmp_path / f"out{suffix}")
    for track in range(len(codecs)):
        assert audio_packets(out, track) == audio_packets(path, track)
    times = [[frame.time for frame in decoded_frames(file)] for file in (path, out)]
    assert times[1] == pytest.approx(times[0], abs=1e-3)
    ends = []
    for file in (path, out):
        with av.open(str(file)) as container:
            ends.append(list(container.decode(audio=0))[-1].time)
    assert ends[1] == pytest.approx(ends[0], abs=2e-3)


def test_selected_frames_start_at_zero_with_their_own_audio(tmp_path):
    path = write_clip(tmp_path / "in.mp4", CLIP, audio=["aac"])
    copy(path, tmp_path / "early.mkv", frames=slice(9, 15))
    copy(path, tmp_path / "late.mkv", (slice(9, 15),))
    for name in ("early.mkv", "late.mkv"):
        assert np.array_equal(read_all(tmp_path / name), read_all(path)[9:15])
        assert decoded_frames(tmp_path / name)[0].time == 0
        assert audio_packets(tmp_path / name) == audio_packets(path)[15:25]
    with open_source(path, frames=slice(9, 15)) as source:
        assert duration_seconds(source.signal, source.metadata) == pytest.approx(0.2)


@pytest.mark.parametrize("suffix", [".webm", ".y4m", ".gif", ""])
def test_a_format_says_what_it_leaves_out(tmp_path, suffix):
    path = write_clip(tmp_path / "in.mp4", CLIP[:3], audio=["aac"])
    assert any("audio" in note for note in copy(path, tmp_path / f"out{suffix}"))
    assert len(read_all(tmp_path / f"out{suffix}")) == 3


def test_frames_of_a_turned_clip_are_written_upright(tmp_path):
    path = write_clip(tmp_path / "in.mp4", CLIP[:2], turn=(90, False))
    copy(path, tmp_path / "frames")
    assert np.array_equal(read_all(tmp_path / "frames"), np.rot90(read_all(path), axes=(1, 2)))


@pytest.mark.parametrize("suffix", [".gif", ".png", ".webp"])
def test_an_animated_image_is_a_video_with_its_durations(tmp_path, suffix):
    first, *rest = (Image.fromarray(frame[..., 0]).convert("RGB") for frame in CLIP[:4])
    path = tmp_path / f"in{suffix}"
    first.save(path, save_all=True, append_images=rest, duration=[50, 50, 50, 500], lossless=True)
    assert np.array_equal(read_all(path)[..., 1], CLIP[:4, ..., 0])
    with open_source(path) as source:
        assert duration_seconds(source.signal, source.metadata) == pytest.approx(0.65)
    copy(path, tmp_path / "out.mkv")
    assert [frame.time for frame in decoded_frames(tmp_path / "out.mkv")] == [0, 0.05, 0.1, 0.15]


def test_a_folder_is_read_in_natural_order(tmp_path):
    for number, frame in enumerate(CLIP[:12]):
        Image.fromarray(frame).save(tmp_path / f"shot {number}.png")
    (tmp_path / "notes.txt").write_text("not a frame")
    assert np.array_equal(read_all(tmp_path, kind="video"), CLIP[:12])
    Image.fromarray(CLIP[0, :9]).save(tmp_path / "shot 12.png")
    with pytest.raises(InputError, match=r"shot 12\.png: differs"):
        read_all(tmp_path, kind="video")


def test_mistakes_are_refused_and_lose_nothing(tmp_path):
    path = write_clip(tmp_path / "in.mp4", CLIP[:4])
    with pytest.raises(InputError, match="has 4 frames"):
        read_all(path, frames=slice(4, 9))
    with pytest.raises(InputError, match="can be written as"):
        copy(path, tmp_path / "out.xyz")
    with pytest.raises(InputError, match="other things"):
        copy(path, tmp_path)
    assert [entry.name for entry in tmp_path.iterdir()] == ["in.mp4"]


@pytest.mark.parametrize(
    "metadata",
    [
        Metadata({"fps": "1e999999999"}),
        Metadata({"fps": "0"}),
        Metadata({"matrix": 77}),
        Metadata({"aspect": []}),
        Metadata({"tick": "1/30"}, {"times": b"junk"}),
        Metadata({}, {"audio": b"junk"}),
    ],
)
def test_damaged_metadata_is_refused(tmp_path, metadata):
    source = open_source(CLIP[:2], "video")
    with pytest.raises((CorruptError, InputError)):
        sinks.write(tmp_path / "out.mkv", source.signal, metadata, source.read, CLIP.shape)
    assert not list(tmp_path.iterdir())
