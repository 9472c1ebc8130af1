"""What a clip has beside its pixels, read back by FFmpeg."""

import io
import struct
from fractions import Fraction

import av
import numpy as np
import pytest
from PIL import Image
from support.clips import (
    CUES,
    audio_packets,
    decoded_frames,
    described,
    descriptions,
    moving_clip,
    remux,
    write_clip,
)

from rec_dist.media import sinks, streams
from rec_dist.media.base import Metadata
from rec_dist.media.sources import open_source

CLIP = moving_clip(12, 32, 32)
STYLING = "this format has no place for the subtitles' finer styling and overlaps; .mkv has"


def copy(path, target, region=None, **options):
    with open_source(path, **options) as source:
        written = sinks.write(target, source.signal, source.metadata, source.read, (8, 32, 32, 3), region)
        return [note for note in (*source.notes, *written) if "lossily" not in note]


def sound(path, track=0):
    """The time of the first sample that plays, and all of them."""
    with av.open(str(path)) as container:
        frames = list(container.decode(audio=track))
    rows = [f.to_ndarray() if f.format.is_planar else f.to_ndarray().reshape(f.samples, -1).T for f in frames]
    return frames[0].time, np.concatenate(rows, axis=1)


def plain(path, *codecs):
    return write_clip(path, CLIP, "mpeg2video", audio=codecs)


@pytest.mark.parametrize("suffix", [".mkv", ".mp4"])
@pytest.mark.parametrize(
    ("name", "shifts"),
    [("a.ts", (36000, 36000)), ("a.mkv", (7, 7.2)), ("a.mkv", (7.2, 7)), ("a.mpg", (0.5, 0.5))],
)
def test_the_clock_starts_at_zero_and_the_sound_stays_in_step(tmp_path, name, shifts, suffix):
    path = remux(plain(tmp_path / "first.nut", "mp2"), tmp_path / name, shifts)
    out = tmp_path / f"b{suffix}"
    assert copy(path, out) == []
    before, after = ((decoded_frames(file)[0].time, sound(file)[0]) for file in (path, out))
    assert min(after) == pytest.approx(0, abs=1e-3)
    assert after[1] - after[0] == pytest.approx(before[1] - before[0], abs=2e-3)
    assert audio_packets(out) == audio_packets(path)
    with av.open(str(out)) as container:
        assert container.duration < 1e6


def test_an_item_that_was_stored_with_a_broadcast_s_clock_starts_at_zero(tmp_path):
    source = open_source(CLIP[:3], "video")
    metadata = Metadata({"fps": "25", "start": "180007/5"})
    sinks.write(tmp_path / "a.mkv", source.signal, metadata, source.read, CLIP.shape)
    assert [frame.time for frame in decoded_frames(tmp_path / "a.mkv")] == [0, 0.04, 0.08]


@pytest.mark.parametrize("suffix", [".mkv", ".mp4"])
@pytest.mark.parametrize("codec", ["aac", "libopus", "alac"])
def test_only_what_an_edit_list_plays_comes_back(tmp_path, codec, suffix):
    whole = write_clip(tmp_path / "whole.mp4", CLIP, audio=[codec])
    path = remux(whole, tmp_path / "a.mp4", (Fraction(-7, 30),) * 2)
    assert len(decoded_frames(path)) == 5
    out = tmp_path / f"b{suffix}"
    assert copy(path, out) == []
    (_, before), (start, after) = sound(path), sound(out)
    assert start == pytest.approx(0, abs=1e-3) and decoded_frames(out)[0].time == 0
    np.testing.assert_allclose(after, before, atol=0.02)
    assert len(audio_packets(out)) < len(audio_packets(path))
    with av.open(str(out)) as container:
        assert container.duration == pytest.approx(5e6 / 30, abs=3000)


@pytest.mark.parametrize(
    ("codec", "suffix"), [("libopus", ".mkv"), ("libopus", ".webm"), ("libmp3lame", ".mkv"), ("aac", ".mp4")]
)
def test_an_encoder_s_padding_stays_hidden(tmp_path, codec, suffix):
    copy(path := write_clip(tmp_path / "a.mkv", CLIP, audio=[codec]), out := tmp_path / f"b{suffix}")
    np.testing.assert_array_equal(sound(out)[1], sound(path)[1])


@pytest.mark.parametrize("codec", ["flac", "alac"])
def test_late_sound_keeps_its_last_packet(tmp_path, codec):
    path = remux(plain(tmp_path / "first.mkv", codec), tmp_path / "a.mkv", (0, 0.2))
    out = tmp_path / "b.mp4"
    assert copy(path, out) == []
    assert sound(out)[0] == pytest.approx(0.2)
    np.testing.assert_array_equal(sound(out)[1], sound(path)[1])


def test_a_selection_s_sound_starts_with_its_first_frame(tmp_path):
    path = write_clip(tmp_path / "a.mp4", CLIP, audio=["flac"])
    copy(path, tmp_path / "early.mkv", frames=slice(4, 9))
    copy(path, tmp_path / "late.mkv", (slice(4, 9),))
    for name in ("early.mkv", "late.mkv"):
        np.testing.assert_array_equal(sound(tmp_path / name)[1][:, :8000], sound(path)[1][:, 6400:14400])


@pytest.mark.parametrize("suffix", [".mkv", ".mp4", ".webm"])
def test_hdr_mastering_data_is_kept(tmp_path, suffix):
    stated = "master-display=G(13250,34500)B(7500,3000)R(34000,16000)WP(15635,16450)L(10000000,50)"
    options = {"x265-params": f"{stated}:max-cll=1000,400:log-level=none"}
    tags = {"color_primaries": 9, "color_trc": 16, "colorspace": 9, "sample_aspect_ratio": Fraction(4, 3)}
    path = write_clip(tmp_path / "a.mp4", CLIP[:6], "libx265", "yuv420p10le", options=options, **tags)
    out = tmp_path / f"b{suffix}"
    assert not [note for note in copy(path, out) if "rounded" not in note]
    frame = decoded_frames(out)[0]
    numbers = struct.unpack("22i", bytes(frame.side_data["MASTERING_DISPLAY_METADATA"]))
    expected = [0.68, 0.32, 0.265, 0.69, 0.15, 0.06, 0.3127, 0.329, 0.005, 1000]
    assert np.divide(numbers[:20:2], numbers[1:20:2]) == pytest.approx(expected)
    assert struct.unpack("2I", bytes(frame.side_data["CONTENT_LIGHT_LEVEL"])) == (1000, 400)
    assert (frame.color_primaries, frame.color_trc) == (9, 16)
    assert "HDR mastering data" in str(copy(path, tmp_path / "c.y4m"))


@pytest.mark.parametrize("suffix", [".mkv", ".mp4", ".y4m"])
@pytest.mark.parametrize(("option", "first", "row"), [("tff", 2, 0), ("bff", 3, 0), ("tff", 3, 1)])
def test_the_field_order_is_kept(tmp_path, suffix, option, first, row):
    path = write_clip(tmp_path / "a.ts", CLIP, options={"x264-params": f"{option}=1"})
    out = tmp_path / f"b{suffix}"
    assert copy(path, out, np.s_[:, row : 24 + row]) == []
    with av.open(str(out)) as container:
        assert container.streams.video[0].codec_context.field_order == first
        assert suffix == ".y4m" or next(container.decode(video=0)).interlaced_frame


@pytest.mark.parametrize("extra", [{}, {"com.apple.quicktime.make": "Maker"}])
@pytest.mark.parametrize("suffixes", [(".mkv",), (".webm",), (".mp4", ".mp4", ".mkv"), (".mov",)])
def test_subtitles_chapters_date_and_place_are_kept(tmp_path, suffixes, extra):
    tags = {
        "creation_time": "2020-01-02T03:04:05.000000Z",
        "location": "+01.0000+004.0000/",
        "title": "A day",
    } | extra
    path = remux(plain(tmp_path / "first.mkv"), tmp_path / "a.mkv", prepare=lambda out: described(out, tags))
    for step, suffix in enumerate(suffixes):
        notes = copy(path, path := tmp_path / f"{step}{suffix}")
        converted = step == 0 and suffix != ".mkv"
        assert notes == [STYLING] * converted
        cues, chapters, found, languages = descriptions(path)
        assert (cues, chapters, languages) == (CUES, [(0, "One"), (Fraction(1, 5), "Two")], ("fra", "spa"))
        assert tags.items() <= found.items()


@pytest.mark.parametrize("suffix", [".mkv", ".mp4", ".webm"])
def test_cues_that_overlap_or_outlast_the_clip_are_all_there(tmp_path, suffix):
    cues = [(50, 200, "One"), (50, 100, "Two"), (120, 900, "Three")]
    path = remux(
        plain(tmp_path / "first.mkv"), tmp_path / "a.mkv", prepare=lambda out: described(out, {}, cues)
    )
    copy(path, tmp_path / f"b{suffix}")
    assert [text for _, _, text in descriptions(tmp_path / f"b{suffix}")[0]] == ["One", "Two", "Three"]


def test_a_selection_has_its_own_subtitles_and_chapters(tmp_path):
    path = remux(plain(tmp_path / "first.mkv"), tmp_path / "a.mkv", prepare=lambda out: described(out, {}))
    copy(path, tmp_path / "early.mkv", frames=slice(9, 12))
    copy(path, tmp_path / "late.mkv", (slice(9, 12),))
    for name in ("early.mkv", "late.mkv"):
        assert descriptions(tmp_path / name)[:2] == ([(0, 50, "Zoë")], [(0, "Two")])
    for suffix in (".y4m", ".gif", ""):
        assert "the chapters and the subtitles" in str(copy(path, tmp_path / f"b{suffix}"))


def test_what_is_not_kept_is_named(tmp_path):
    def attach(output):
        output.add_attachment("a.ttf", "font/ttf", b"a font")
        return []

    path = remux(plain(tmp_path / "first.mkv"), tmp_path / "a.mkv", prepare=attach)
    assert copy(path, tmp_path / "b.mkv") == ["left out: attachments (such as fonts)"]
    first, *rest = map(Image.fromarray, CLIP[:2])
    first.save(tmp_path / "a.webp", save_all=True, append_images=rest, xmp=b"<x/>")
    assert copy(tmp_path / "a.webp", tmp_path / "c.mkv") == ["left out: XMP"]


def with_sound(avif, m4a):
    """An animated AVIF with the track of an M4A, whose boxes follow its own. Only 'moov' has to move."""

    def box(data, name):
        start = data.index(name) - 4
        return data[start : start + int.from_bytes(data[start : start + 4])]

    movie, track = box(avif, b"moov"), bytearray(box(m4a, b"trak"))
    struct.pack_into(">I", track, track.index(b"tkhd") + 16, 9)
    table = track.index(b"stco") + 8
    for place in range(table + 4, table + 4 + 4 * int.from_bytes(track[table : table + 4]), 4):
        struct.pack_into(">I", track, place, int.from_bytes(track[place : place + 4]) + len(avif) + 8)
    held = (len(m4a) + 8).to_bytes(4) + b"mdat" + m4a
    return (
        avif.replace(b"moov", b"free", 1) + held + (len(movie) + len(track)).to_bytes(4) + movie[4:] + track
    )


def test_an_animated_avif_keeps_its_sound(tmp_path):
    first, *rest = map(Image.fromarray, CLIP[:4])
    first.save(avif := io.BytesIO(), "AVIF", save_all=True, append_images=rest, duration=100, speed=10)
    clip = write_clip(tmp_path / "a.mp4", CLIP, audio=["aac"])
    with av.open(str(clip)) as source, av.open(str(tmp_path / "a.m4a"), "w") as output:
        stream = output.add_stream_from_template(source.streams.audio[0])
        for packet in filter(lambda packet: packet.size, source.demux(audio=0)):
            packet.stream = stream
            output.mux(packet)
    (tmp_path / "a.avif").write_bytes(with_sound(avif.getvalue(), (tmp_path / "a.m4a").read_bytes()))
    assert copy(tmp_path / "a.avif", tmp_path / "b.mkv") == []
    assert audio_packets(tmp_path / "b.mkv") == audio_packets(clip)


def test_y4m_is_streamed_while_it_is_decoded(tmp_path):
    source, pipe, sizes = open_source(CLIP, "video"), io.BytesIO(), []

    def read(region):
        sizes.append(pipe.getvalue().count(b"FRAME\n"))
        return source.read(region)

    streams.write(pipe, source.signal, source.metadata, read, (5, 32, 32, 3))
    sinks.write(tmp_path / "a.y4m", source.signal, source.metadata, source.read, CLIP.shape)
    assert sizes == [0, 5, 10] and pipe.getvalue() == (tmp_path / "a.y4m").read_bytes()
