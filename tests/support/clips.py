"""Small clips made on the spot."""

from fractions import Fraction

import av
import numpy as np
from scipy.ndimage import gaussian_filter, shift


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
