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
MILLISECOND = Fraction(1, 1000)
CUES = [(50, 100, "Hello"), (200, 150, "Zoë")]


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


def remux(path, target, shifts=(0, 0), prepare=None, **options):
    """With the video and the audio moved by these seconds. ``prepare`` adds streams and their packets."""
    options = {"avoid_negative_ts": "disabled", **options}
    with av.open(str(path)) as source, av.open(str(target), "w", container_options=options) as output:
        copies = [output.add_stream_from_template(stream, opaque=True) for stream in source.streams]
        extra = prepare(output) if prepare else []
        for packet in source.demux():
            if packet.size:
                shift = round(shifts[packet.stream.type == "audio"] / packet.time_base)
                packet.pts, packet.dts = packet.pts + shift, (packet.dts or 0) + shift
                packet.stream = copies[packet.stream.index]
                output.mux(packet)
        output.mux(extra)
    return target


def described(output, tags, cues=CUES):
    """Adds tags, chapters and subtitles."""
    output.metadata.update(tags)
    output.streams[0].metadata["language"] = "fra"
    output.set_chapters(
        [
            {
                "id": n,
                "start": 200 * n,
                "end": 200 * n + 200,
                "time_base": MILLISECOND,
                "metadata": {"title": title},
            }
            for n, title in enumerate(("One", "Two"))
        ]
    )
    stream = output.add_mux_stream("subrip", time_base=MILLISECOND)
    stream.metadata["language"] = "spa"
    packets = [av.Packet(text.encode()) for _, _, text in cues]
    for packet, (start, duration, _) in zip(packets, cues, strict=True):
        packet.pts, packet.dts, packet.duration = start, start, duration
        packet.time_base, packet.stream = MILLISECOND, stream
    return packets


def descriptions(path):
    with av.open(str(path)) as container:
        (track,) = container.streams.subtitles
        cues = [
            (
                round(packet.pts * packet.time_base * 1000),
                round(packet.duration * packet.time_base * 1000),
                text,
            )
            for packet in container.demux(track)
            if packet.size and (text := b"".join(part.dialogue for part in packet.decode()).decode())
        ]
        chapters = [
            (one["start"] * one["time_base"], one["metadata"]["title"]) for one in container.chapters()
        ]
        tags = {name.lower(): text for name, text in container.metadata.items()}
        return cues, chapters, tags, (container.streams.video[0].language, track.language)
