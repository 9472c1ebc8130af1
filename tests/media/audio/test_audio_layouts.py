import av
import numpy as np
import pytest
import soundfile
from support.media import copy, load

LEVELS = {"FL": 1, "FR": 2, "FC": 3, "LFE": 4, "BL": 5, "BR": 6, "SL": 7, "SR": 8}


def write(path, layout, codec="pcm_s16le", **tags):
    """Each speaker hums at a level of its own."""
    levels = [LEVELS[channel.name] for channel in av.AudioLayout(layout).channels]
    samples = np.sin(np.arange(9000) * 0.005)[:, None] * levels * 3000
    with av.open(str(path), "w") as output:
        output.metadata.update(tags)
        stream = output.add_stream(codec, 48000, layout=layout)
        frame = av.AudioFrame.from_ndarray(samples.astype(np.int16).reshape(1, -1), "s16", layout)
        frame.sample_rate = 48000
        output.mux([*stream.encode(frame), *stream.encode(None)])
    return path


def heard(path):
    """The level of each speaker, as FFmpeg finds it."""
    with av.open(str(path)) as container:
        names = [channel.name for channel in container.streams.audio[0].layout.channels]
    return dict(zip(names, np.rint(load(path)[0].max(axis=0) * 32768 / 3000), strict=True))


@pytest.mark.parametrize("suffix", [".wav", ".flac", ".aiff", ".caf"])
@pytest.mark.parametrize("layout", ["3.0", "2.1", "5.1", "5.1(side)", "7.1", "FC+LFE"])
def test_each_channel_keeps_its_speaker_or_a_note_says_that_it_does_not(tmp_path, layout, suffix):
    path, out = write(tmp_path / "a.wav", layout, title="A title"), tmp_path / f"b{suffix}"
    notes = copy(path, out, tile=4000)
    np.testing.assert_array_equal(load(out)[0], load(path)[0])
    assert (heard(out) == heard(path)) == (notes == [])
    assert notes == [] or suffix in (".aiff", ".caf")


@pytest.mark.parametrize(("codec", "subtype"), [("pcm_s24le", "PCM_24"), ("pcm_f32le", "FLOAT")])
def test_a_layout_does_not_cost_the_depth(tmp_path, codec, subtype):
    path = write(tmp_path / "a.wav", "3.0", codec)
    assert copy(path, tmp_path / "b.wav") == []
    assert soundfile.info(tmp_path / "b.wav").subtype == subtype
    np.testing.assert_array_equal(load(tmp_path / "b.wav")[0], load(path)[0])


def test_channels_in_another_order_are_put_in_a_wav_s(tmp_path):
    path = write(tmp_path / "a.mov", "FL+FC+FR+LFE", "pcm_s16be")
    assert list(heard(path)) == ["FL", "FC", "FR", "LFE"]
    assert copy(path, tmp_path / "b.wav") == []
    assert heard(tmp_path / "b.wav") == {"FL": 1, "FR": 2, "FC": 3, "LFE": 4}


def test_ogg_says_when_its_fixed_layouts_do_not_suit(tmp_path):
    assert len(copy(write(tmp_path / "a.wav", "3.0"), tmp_path / "b.ogg")) == 1
    assert heard(tmp_path / "b.ogg") == {"FL": 1, "FR": 2, "FC": 3}
    assert "2.1 is not stated" in copy(write(tmp_path / "a.wav", "2.1"), tmp_path / "b.ogg")[1]


def test_unnamed_channels_stay_unnamed(tmp_path):
    soundfile.write(tmp_path / "a.wav", np.zeros((9, 4)), 8000)
    assert load(tmp_path / "a.wav")[1].metadata.fields == {"rate": 8000}


def test_lost_tags_and_chunks_are_named(tmp_path):
    path = write(tmp_path / "a.flac", "stereo", "flac", album="An album", composer="Someone")
    assert load(path)[1].notes == ["left out: tags (composer)"]
    assert copy(path, tmp_path / "b.aiff") == ["this format has no place for some tags (album); .flac has"]
    wave = write(tmp_path / "a.wav", "mono").read_bytes() + b"smpl\x24\0\0\0" + bytes(36)
    (tmp_path / "a.wav").write_bytes(wave[:4] + (len(wave) - 8).to_bytes(4, "little") + wave[8:])
    assert load(tmp_path / "a.wav")[1].notes == ["left out: the sampler's loops"]
