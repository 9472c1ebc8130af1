import tracemalloc

import numpy as np
import pytest
import soundfile
from support.media import copy, load, saved, smooth

from rec_dist.errors import InputError
from rec_dist.media.sources import open_source


def tone(length, channels):
    return (smooth((length, channels)) - 0.5).astype(np.float32)


@pytest.mark.parametrize(
    ("suffix", "subtype", "rate", "channels"),
    [
        (".wav", "PCM_16", 8000, 1),
        (".wav", "PCM_24", 96000, 11),
        (".wav", "FLOAT", 12345, 2),
        (".flac", "PCM_16", 44100, 2),
        (".flac", "PCM_24", 48000, 6),
        (".aiff", "PCM_16", 22050, 1),
    ],
)
@pytest.mark.parametrize("length", [1, 5003])
def test_lossless_audio_is_copied_exactly(tmp_path, suffix, subtype, rate, channels, length):
    before, after = tmp_path / f"a{suffix}", tmp_path / f"b{suffix}"
    soundfile.write(before, tone(length, channels), rate, subtype)
    assert copy(before, after) == []
    assert (soundfile.info(after).samplerate, soundfile.info(after).subtype) == (rate, subtype)
    np.testing.assert_array_equal(soundfile.read(after)[0], soundfile.read(before)[0], strict=True)


@pytest.mark.parametrize(
    ("suffix", "rate"), [(".mp3", 44100), (".mp3", 16000), (".ogg", 44100), (".opus", 48000)]
)
@pytest.mark.parametrize(("length", "channels"), [(700, 1), (30011, 2), (200001, 1)])
def test_lossy_audio_has_its_exact_length_and_reads_alike_in_any_order(
    tmp_path, suffix, rate, length, channels
):
    path, original = tmp_path / f"a{suffix}", tone(length, channels)
    assert "lossy" in copy(original, path, kind="audio", sample_rate=rate)[0]
    whole, source = load(path)
    assert whole.shape == source.signal.shape == (length, channels)
    assert source.metadata.fields["rate"] == rate
    assert np.std(whole - original) < 0.25 * np.std(original)
    with open_source(path) as source:
        for start in (length // 2, length - 300, 0, 300, length // 3):
            region = (slice(start, start + 300), slice(0, channels))
            np.testing.assert_array_equal(source.read(region), whole[region])


@pytest.mark.parametrize("suffix", [".wav", ".ogg"])
def test_the_end_of_a_long_file_is_read_in_flat_memory(tmp_path, suffix):
    copy(np.zeros(2_000_000), tmp_path / f"a{suffix}", kind="audio", sample_rate=8000)
    tracemalloc.start()
    with open_source(tmp_path / f"a{suffix}") as source:
        assert len(source.read((slice(source.signal.shape[0] - 1000, None), slice(None)))) == 1000
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak_bytes < 1 << 20


@pytest.mark.parametrize("suffix", [".ogg", ".opus"])
def test_surround_channels_keep_their_places_in_ogg(tmp_path, suffix):
    hum = np.sin(np.arange(20000) * 0.005)[:, None] * np.linspace(0.1, 0.6, 6)
    copy(hum, tmp_path / f"a{suffix}", kind="audio", sample_rate=48000)
    np.testing.assert_allclose(load(tmp_path / f"a{suffix}")[0].std(axis=0), hum.std(axis=0), rtol=0.15)


@pytest.mark.parametrize("suffix", [".mp3", ".ogg"])
def test_files_joined_end_to_end_are_read_to_the_end(tmp_path, suffix):
    for name in "ab":
        with soundfile.SoundFile(tmp_path / f"{name}{suffix}", "w", 44100, 1) as file:
            file.title = name
            file.write(tone(50000, 1))
    joined = b"".join((tmp_path / f"{name}{suffix}").read_bytes() for name in "ab")
    assert len(load(saved(tmp_path / f"c{suffix}", joined))[0]) == pytest.approx(100000, abs=4000)


def test_samples_are_rounded_and_clipped_not_wrapped(tmp_path):
    copy(
        np.float32([1.5, -1.5, 0.6 / 32768, -0.4 / 32768]), tmp_path / "a.wav", kind="audio", sample_rate=8000
    )
    assert soundfile.read(tmp_path / "a.wav", dtype="int16")[0].tolist() == [32767, -32768, 1, 0]


@pytest.mark.parametrize("suffix", [".flac", ".mp3", ".ogg"])
def test_tags_are_kept(tmp_path, suffix):
    with soundfile.SoundFile(tmp_path / f"a{suffix}", "w", 16000, 1) as file:
        file.title = "A title"
        file.write(tone(4000, 1))
    copy(tmp_path / f"a{suffix}", tmp_path / "b.flac")
    assert soundfile.SoundFile(tmp_path / "b.flac").title == "A title"


def test_mistakes_name_the_file_and_the_cause(tmp_path):
    soundfile.write(tmp_path / "empty.wav", np.zeros(0), 8000)
    soundfile.write(tmp_path / "a.flac", tone(50000, 1), 8000)
    cut = saved(tmp_path / "cut.flac", (tmp_path / "a.flac").read_bytes()[:9000])
    for action, message in [
        (lambda: load(tmp_path / "empty.wav"), "empty.wav: is empty"),
        (lambda: load(cut), "cut.flac: "),
        (lambda: load(saved(tmp_path / "text.mp3", b"words " * 200)), "text.mp3: "),
        (lambda: load(saved(tmp_path / "notes.txt", b"words " * 200)), "notes.txt: is not an image"),
        (lambda: load(tmp_path / "missing.wav"), "missing.wav: No such file"),
        (lambda: load(tmp_path / "a.flac", kind="image"), "a.flac: is of kind audio"),
        (lambda: copy(tmp_path / "a.flac", tmp_path / "b.png"), "b.png: audio can be written as"),
        (lambda: copy(tone(9, 9), tmp_path / "b.flac", kind="audio", sample_rate=8000), "9 channels"),
        (lambda: copy(tone(9, 1), tmp_path / "b.wav", kind="audio"), "no sample rate"),
    ]:
        with pytest.raises(InputError, match=message):
            action()
