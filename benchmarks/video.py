"""Whole clips from file to file, in the PSNR of Y, U and V weighted 6:1:1, against x265 and SVT-AV1."""

import argparse
import json
import math
import os
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict, dataclass
from fractions import Fraction
from functools import partial
from itertools import islice
from pathlib import Path

import av
import numpy as np
from round_trips import argument_parser, print_table

import rec_dist
from rec_dist.evaluation.metrics import bd_rate
from rec_dist.media.video.colour import plane_views, reformat
from rec_dist.media.video.planes import pixel_format, planar
from rec_dist.media.video.read import FileSource
from rec_dist.storage.priors import read_prior, shipped_prior
from rec_dist.yuv import Raster

QUALITIES = (30, 40, 50, 60)
WEIGHTS = np.array([6, 1, 1]) / 8
X265 = "log-level=none:info=0:pools=none:frame-threads=1"
PEERS = {
    "x265": (
        "libx265",
        "hevc",
        {"preset": "medium", "tune": "psnr", "x265-params": X265},
        (18, 23, 28, 33, 38, 43),
    ),
    "SVT-AV1": (
        "libsvtav1",
        "libdav1d",
        {"preset": "4", "svtav1-params": "tune=1:lp=1:keyint=250"},
        (20, 30, 40, 50, 57, 63),
    ),
}
"""The encoder, the decoder, options and CRFs. Each runs on one thread, and is counted as a bare stream."""


@dataclass(frozen=True)
class Point:
    setting: int
    bpp: float
    psnr: float
    """Of each plane's mean squared error over all frames, then weighted."""
    worst_frame: float
    encoding_seconds: float
    """Of CPU time, as is the decoding's."""
    decoding_seconds: float
    """That of rec-dist includes starting its process."""
    megapixels: float


def frames_of(path: Path) -> Iterator[av.VideoFrame]:
    with av.open(str(path)) as container:
        yield from container.decode(video=0)


def prepare(path: Path, clip: Path, frames: int | None, height: int | None, enlarge: bool = True) -> None:
    """What every codec gets: the first frames as y4m, in their own layout, scaled to a height."""
    with FileSource(path, None) as opened:
        if opened.yuv is None:
            sys.exit(f"{path}: is not 4:2:0, 4:2:2 or 4:4:4 YUV of 8 to 12 bits")
        layout = pixel_format(opened.yuv, int(opened.signal.peak).bit_length())
    with av.open(str(path)) as source, av.open(str(clip), "w", container_options={"strict": "-1"}) as output:
        stream = output.add_stream("rawvideo", source.streams.video[0].guessed_rate)
        for number, frame in enumerate(islice(source.decode(video=0), frames)):
            if not number:
                scale = min((height or frame.height) / frame.height, np.inf if enlarge else 1)
                stream.width, stream.height = (
                    2 * round(side * scale / 2) for side in (frame.width, frame.height)
                )
                stream.pix_fmt = layout
            scaled = reformat(frame, stream.pix_fmt, width=stream.width, height=stream.height)
            scaled.pts, scaled.time_base = number, 1 / stream.codec_context.framerate
            output.mux(stream.encode(scaled))
        output.mux(stream.encode(None))


def measured(clip: Path, decoded: Iterable[av.VideoFrame], size: int) -> tuple[float, float, float]:
    """Bits a pixel, and the PSNR of the clip and of its worst frame. Another layout is resampled."""
    with FileSource(clip, None) as source:
        yuv, (count, height, width, _), peak = source.yuv, source.signal.shape, source.signal.peak
        raster, depth = Raster(height, width, yuv.spans), int(peak).bit_length()
        errors = np.array(
            [
                [
                    np.mean(np.subtract(own[0], found, dtype=float) ** 2)
                    for own, found in zip(
                        raster.planes(source.read_planes((slice(n, n + 1),))),
                        plane_views(planar(frame, yuv, depth), depth),
                        strict=True,
                    )
                ]
                for n, frame in zip(range(count), decoded, strict=True)
            ]
        )

    def psnr(squared: np.ndarray) -> np.ndarray:
        return 10 * np.log10(peak**2 / np.maximum(squared, 1e-6)) @ WEIGHTS

    return 8 * size / (count * height * width), float(psnr(errors.mean(axis=0))), float(psnr(errors).min())


def megapixels(clip: Path) -> float:
    with FileSource(clip, None) as source:
        return math.prod(source.signal.shape[:3]) / 1e6


def peer(name: str, clip: Path, crf: int) -> Point:
    """On a thread of its own, which SVT-AV1 may leave at real-time priority."""
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(_peer, name, clip, crf).result()


def _peer(name: str, clip: Path, crf: int) -> Point:
    encoder_name, decoder_name, options, _ = PEERS[name]
    encoder, packets, started = av.CodecContext.create(encoder_name, "w"), [], time.process_time()
    for number, frame in enumerate(frames_of(clip)):
        if not number:
            encoder.width, encoder.height, encoder.pix_fmt = frame.width, frame.height, frame.format.name
            encoder.framerate, encoder.time_base = 1 / Fraction(frame.time_base), frame.time_base
            encoder.thread_count, encoder.options = 1, {**options, "crf": str(crf)}
        frame.pict_type = 0  # A decoded frame remembers its type, which the encoder would obey.
        packets += encoder.encode(frame)
    streams = [bytes(packet) for packet in (*packets, *encoder.encode(None))]
    encoded, decoder = time.process_time(), av.CodecContext.create(decoder_name, "r")
    decoder.thread_count = 1
    frames = [frame for data in (*map(av.Packet, streams), None) for frame in decoder.decode(data)]
    seconds = encoded - started, time.process_time() - encoded
    return Point(crf, *measured(clip, frames, sum(map(len, streams))), *seconds, megapixels(clip))


def ours(clip: Path, options: argparse.Namespace, quality: int) -> Point:
    """The whole ``.rec`` file, and the y4m that another process decodes from it."""
    coded, decoded = clip.with_name("coded.rec"), clip.with_name("decoded.y4m")
    rec_dist.encode(clip, frames=slice(3), effort="fast", prior=options.prior)  # Compilation is not timed.
    started = time.process_time()
    coded.write_bytes(
        rec_dist.encode(clip, quality=quality, effort=options.effort, prior=options.prior, workers=0)
    )
    encoding = time.process_time() - started
    command = [sys.executable, "-m", "rec_dist", "decode", coded, "-o", decoded, "--overwrite", "--quiet"]
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    subprocess.run(
        [*command, "--workers", "0", *(["--prior", options.prior] if options.prior else [])], check=True
    )
    decoding = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before
    figures = measured(clip, frames_of(decoded), coded.stat().st_size)
    return Point(quality, *figures, encoding, decoding, megapixels(clip))


def curves_of(path: Path, options: argparse.Namespace, kept: dict[str, dict]) -> dict[str, list[Point]]:
    """``kept`` holds each point under a name that says all that it depends on, and gains the new ones."""
    prior = read_prior(options.prior) if options.prior else shipped_prior("video")

    def point(codec: str, measure: Callable[[int], Point], setting: int) -> Point:
        key = f"{path.name}, {options.frames} frames, {options.max_height} rows at most, {codec}, {setting}"
        if key not in kept:
            kept[key] = asdict(measure(setting))
            if options.points:
                options.points.write_text(json.dumps(kept, indent=1) + "\n")
        return Point(**kept[key])

    with tempfile.TemporaryDirectory() as folder:
        prepare(path, clip := Path(folder, "clip.y4m"), options.frames, options.max_height, enlarge=False)
        curves = {
            name: [point(name, partial(peer, name, clip), crf) for crf in PEERS[name][3]] for name in PEERS
        }
        codec = f"rec-dist {prior.digest[:8]} {options.effort}"
        return curves | {
            "rec-dist": [point(codec, partial(ours, clip, options), q) for q in options.qualities]
        }


def summary(curves: dict[str, list[Point]]) -> list[float]:
    """BD-rates, the CPU time of encoding and of decoding as a multiple of SVT-AV1's, and decoding's speed."""
    rates = {name: np.array([(one.bpp, one.psnr) for one in curve]).T for name, curve in curves.items()}
    own, other = (
        np.mean([(one.encoding_seconds, one.decoding_seconds) for one in curves[name]], axis=0)
        for name in ("rec-dist", "SVT-AV1")
    )
    return [
        *(bd_rate(*rates[name], *rates["rec-dist"]) for name in PEERS),
        *(own / other),
        curves["rec-dist"][0].megapixels / own[1],
    ]


def main(options: argparse.Namespace) -> None:
    os.environ.setdefault("SVT_LOG", "1")  # Errors only.
    kept = json.loads(options.points.read_text()) if options.points and options.points.exists() else {}
    paths = [
        path for path in sorted(options.folder.iterdir()) if any(part in path.name for part in options.clips)
    ]
    clips = {path.stem: curves_of(path, options, kept) for path in paths}
    rows = {name: summary(curves) for name, curves in clips.items()}
    rows["Mean"] = np.mean(list(rows.values()), axis=0).tolist()
    print_table(
        [
            "Clip",
            *(f"Against {name}" for name in PEERS),
            "Encoding, decoding: times SVT-AV1's",
            "Decoded megapixels a second",
        ],
        (
            [name, f"{a:+.1f}%", f"{b:+.1f}%", f"{c:.1f}, {d:.0f}", f"{e:.1f}"]
            for name, (a, b, c, d, e) in rows.items()
        ),
    )
    print_table(
        ["bpp, dB (the worst frame)", *(f"Quality {quality}" for quality in options.qualities)],
        (
            [name, *(f"{one.bpp:.4f}, {one.psnr:.2f} ({one.worst_frame:.2f})" for one in curves["rec-dist"])]
            for name, curves in clips.items()
        ),
    )


if __name__ == "__main__":
    parser = argument_parser(__doc__, "holds the clips")
    parser.add_argument(
        "--clips", nargs="+", default=[""], metavar="NAME", help="only names that contain one"
    )
    parser.add_argument("--frames", type=int, default=130, metavar="N", help="the first so many of each clip")
    parser.add_argument(
        "--max-height", type=int, default=540, metavar="ROWS", help="scale taller clips to this"
    )
    parser.add_argument("--qualities", nargs="+", type=int, default=QUALITIES, metavar="Q")
    parser.add_argument("--points", type=Path, metavar="FILE.json", help="save each point here, and reuse it")
    main(parser.parse_args())
