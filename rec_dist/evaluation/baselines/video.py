"""x264 and x265 at their medium presets and SVT-AV1 at preset 4, all tuned for PSNR, on 8-bit 4:2:0."""

import os
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from fractions import Fraction

import av
import numpy as np

from rec_dist.evaluation.baselines.usual import Coded
from rec_dist.media.video.colour import UNSPECIFIED, Colour, frame_to_rgb, reformat, rgb_to_frame
from rec_dist.yuv import LIMITED

VIDEO_CRFS = (17, 22, 27, 32, 37, 42)
CRFS = {"x264": VIDEO_CRFS, "x265": VIDEO_CRFS, "SVT-AV1": (18, 28, 38, 48, 56, 63)}
"""Each codec's settings for about the same range of quality."""

_MEDIUM = {"preset": "medium", "tune": "psnr"}
_CODECS = {
    "x264": ("libx264", "h264", _MEDIUM),
    "x265": (
        "libx265",
        "hevc",
        {**_MEDIUM, "x265-params": "log-level=none:info=0:pools=none:frame-threads=1"},
    ),
    "SVT-AV1": ("libsvtav1", "libdav1d", {"preset": "4", "svtav1-params": "tune=1:lp=1:keyint=250"}),
}


def video_baseline(name: str, frames: np.ndarray, crf: float) -> Coded:
    """Of uint8 ``[frames, height, width, 3]``, which is converted to 4:2:0 first."""
    _, height, width, _ = frames.shape
    # 4:2:0 needs even sides, and x265 corrupts its heap on frames smaller than its 64-pixel blocks.
    margins = [(0, max(side + side % 2, 64) - side) for side in (height, width)]
    padded = (np.pad(frame, [*margins, (0, 0)], mode="edge") for frame in frames)
    size, decoded = code_frames(
        name, [rgb_to_frame(rgb, 255, Colour(UNSPECIFIED, LIMITED), 8) for rgb in padded], crf
    )
    return Coded(size, decoded[:, :height, :width])


def code_frames(name: str, frames: Sequence[av.VideoFrame], crf: float) -> Coded:
    """Of a clip's own YUV frames, which spares it a trip through RGB.

    The size is that of the bare stream: no container, and not the encoder's 600-byte note of its settings.
    """
    # Under root, SVT-AV1 leaves the thread that opens it at real-time priority, so it gets its own.
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(_code_frames, name, frames, crf).result()


def _code_frames(name: str, frames: Sequence[av.VideoFrame], crf: float) -> Coded:
    encoder_name, decoder_name, options = _CODECS[name]
    os.environ.setdefault("SVT_LOG", "1")  # Errors only. It has no option for this.
    encoder = av.CodecContext.create(encoder_name, "w")
    assert isinstance(encoder, av.VideoCodecContext)
    encoder.width, encoder.height, encoder.pix_fmt = frames[0].width, frames[0].height, "yuv420p"
    encoder.framerate, encoder.time_base, encoder.thread_count = Fraction(25), Fraction(1, 25), 1
    encoder.options = {"crf": str(crf), **options}
    colour = Colour.of(frames[0])
    colour.label(encoder)
    packets = []
    for number, source in enumerate(frames):
        frame = reformat(source, "yuv420p")
        # A decoded frame remembers its type, which the encoder would obey.
        frame.pts, frame.time_base, frame.pict_type = number, Fraction(1, 25), 0
        packets += encoder.encode(frame)
    streams = [bytes(packet) for packet in (*packets, *encoder.encode(None))]
    if name == "x264":
        units = streams[0].split(b"\0\0\1")
        streams[0] = b"\0\0\1".join(unit for unit in units if unit[:1] != b"\x06")
    decoder = av.CodecContext.create(decoder_name, "r")
    assert isinstance(decoder, av.VideoCodecContext)
    decoded = [frame for data in (*map(av.Packet, streams), None) for frame in decoder.decode(data)]
    return Coded(sum(map(len, streams)), np.stack([frame_to_rgb(frame, 8) for frame in decoded]))
