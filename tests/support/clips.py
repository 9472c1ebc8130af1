"""Small clips made on the spot."""

from fractions import Fraction
from functools import cache
from pathlib import Path

import av
import numpy as np
from scipy.ndimage import gaussian_filter, shift

import rec_dist
from rec_dist.codec.pyramid.format.integer_network import IntegerArchitecture
from rec_dist.codec.pyramid.format.prior import to_prior
from rec_dist.codec.pyramid.training.objective import initial_weights
from rec_dist.codec.video.training.start import first_prior
from rec_dist.storage.priors import read_prior

FIRST_PRIOR = read_prior(Path(rec_dist.__file__).parent / "priors" / "pyramid-video.safetensors")


@cache
def second_prior(still=True):
    """Untrained, which costs bytes and nothing else."""
    image = to_prior("image", IntegerArchitecture(), initial_weights(IntegerArchitecture(), 0), {})
    return first_prior(image if still else None, 0)


def moving_clip(count=9, height=48, width=64, velocity=(0.5, 1.25), seed=0):
    """A textured background that drifts, and a square that crosses it the other way."""
    noise = np.random.default_rng(seed).standard_normal((height, width, 4))
    texture = (
        128 + gaussian_filter(200 * noise[..., :1], 1.5) + gaussian_filter(200 * noise[..., 1:], (4, 4, 0))
    )
    frames = np.stack(
        [shift(texture, (*np.multiply(velocity, t), 0), mode="grid-wrap") for t in range(count)]
    )
    for t, frame in enumerate(frames):
        left = (width // 2 - t) % width
        frame[height // 4 : height // 2, left : left + width // 4] += 40
    return np.rint(frames).clip(0, 255).astype(np.uint8)


def write_clip(
    path,
    frames,
    codec="libx264",
    layout="yuv420p",
    ticks=None,
    unit=Fraction(1, 30),
    audio=(),
    turn=None,
    **tags,
):
    """Through PyAV alone. ``audio`` names a codec for each track; ``tags`` go on the encoder."""
    with av.open(str(path), "w") as output:
        stream = output.add_stream(codec, 30, {"g": "6"})
        stream.height, stream.width = frames.shape[1:3]
        stream.pix_fmt, stream.codec_context.time_base = layout, unit
        for name, value in tags.items():
            setattr(stream.codec_context, name, value)
        if turn:
            stream.set_display_rotation(*turn)
        tracks = [output.add_stream(name, 48000, layout="stereo") for name in audio]
        conversion = {"dst_color_range": tags.get("color_range")}
        conversion["dst_colorspace"] = {1: "ITU709", 9: "BT2020"}.get(tags.get("colorspace"))
        for tick, rgb in zip(ticks or range(len(frames)), frames, strict=True):
            frame = av.VideoFrame.from_ndarray(rgb, "rgb24").reformat(format=layout, **conversion)
            frame.pts, frame.time_base = tick, unit
            output.mux(stream.encode(frame))
        output.mux(stream.encode(None))
        for number, track in enumerate(tracks):
            tone = np.sin(np.arange(2 * 1600 * len(frames)) * 0.03 * (number + 1)) * 9000
            sound = av.AudioFrame.from_ndarray(tone.astype(np.int16)[None], "s16", "stereo")
            sound.sample_rate, sound.pts = 48000, 0
            output.mux([*track.encode(sound), *track.encode(None)])
    return path


def decoded_frames(path):
    with av.open(str(path)) as container:
        return list(container.decode(video=0))


def audio_packets(path, track=0):
    with av.open(str(path)) as container:
        return [bytes(packet) for packet in container.demux(audio=track) if packet.size]


def write_y4m(path, rgb, layout="420mpeg2", tags=""):
    """Gives the frames' planes too. They are made without FFmpeg, and some lie outside RGB's range."""
    depth = int(layout[4:]) if layout[3:4] == "p" and layout[4:].isdigit() else 8
    rows, columns = {"420": (2, 2), "422": (1, 2), "444": (1, 1)}[layout[:3]]
    luma = rgb.mean(axis=-1) * 2 ** (depth - 8)
    u, v = (
        (rgb[..., own] - rgb.mean(axis=-1) + 128)[:, ::rows, ::columns] * 2 ** (depth - 8) for own in (2, 0)
    )
    planes = [
        np.rint(own).clip(0, 2**depth - 1).astype("u1" if depth == 8 else "<u2") for own in (luma, u, v)
    ]
    frames = (b"FRAME\n" + b"".join(own[n].tobytes() for own in planes) for n in range(len(rgb)))
    header = f"YUV4MPEG2 W{rgb.shape[2]} H{rgb.shape[1]} F25:1 C{layout} {tags}".strip()
    path.write_bytes(header.encode() + b"\n" + b"".join(frames))
    return planes


def planes_of(path):
    """Y, U and V as PyAV decodes them, each ``[frames, rows, columns]``."""
    frames = decoded_frames(path)
    dtype = "u1" if frames[0].format.components[0].bits == 8 else "<u2"
    each = (
        [np.frombuffer(p, dtype).reshape(p.height, -1)[:, : p.width] for p in frame.planes]
        for frame in frames
    )
    return [np.stack(own) for own in zip(*each, strict=True)]
