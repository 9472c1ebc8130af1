"""``--tune perceptual`` on the Kodak photos: in SSIMULACRA 2, which it was tuned for, and in VMAF.

A BD-rate is each photo's, between the qualities at which AVIF scores 50 and 85, and then their mean.
"""

import argparse
import gc
import io
import json
import tempfile
from pathlib import Path

import av
import numpy as np
from kodak import photo
from PIL import Image
from round_trips import argument_parser, print_table, round_trips
from scipy.interpolate import PchipInterpolator

from rec_dist.evaluation.baselines.usual import Coded, jpeg_xl
from rec_dist.evaluation.metrics import frontier, ssimulacra2

SCORES = 50, 85
REFERENCE = "AVIF, speed 6, 4:4:4"


def with_pillow(pixels: np.ndarray, name: str, **options: object) -> Coded:
    Image.fromarray(pixels).save(file := io.BytesIO(), name, **options)
    return Coded(len(file.getvalue()), np.asarray(Image.open(file)))


def vmaf(original: np.ndarray, decoded: np.ndarray) -> float:
    """The model that gives nothing for sharpening. It sees only luma."""
    with tempfile.TemporaryDirectory() as folder:
        graph, log = av.filter.Graph(), Path(folder, "log.json")
        frames = [
            av.VideoFrame.from_ndarray(own, "rgb24").reformat(format="yuv444p") for own in (decoded, original)
        ]
        node = graph.add("libvmaf", model="version=vmaf_v0.6.1neg", log_fmt="json", log_path=str(log))
        inputs = [
            graph.add("buffer", f"video_size={frame.width}x{frame.height}:pix_fmt=yuv444p:time_base=1/25")
            for frame in frames
        ]
        for index, source in enumerate(inputs):
            source.link_to(node, 0, index)
        node.link_to(graph.add("buffersink"))
        graph.configure()
        for source, frame in zip(inputs, frames, strict=True):
            frame.pts = 0
            source.push(frame)
            source.push(None)
        graph.pull()
        del graph, node, inputs, source  # It writes its log as it closes.
        gc.collect()
        return json.loads(log.read_text())["pooled_metrics"]["vmaf"]["mean"]


def sweeps(pixels: np.ndarray, options: argparse.Namespace) -> dict[str, list[Coded]]:
    avif = {"speed": 6, "subsampling": "4:4:4", "max_threads": 1}
    return {
        REFERENCE: [with_pillow(pixels, "AVIF", quality=q, **avif) for q in (30, 48, 66, 86)],
        "rec-dist": round_trips(
            pixels, [{"quality": q, "tune": "perceptual"} for q in (42, 57, 69, 82)], options
        ),
        "JPEG XL, effort 7": [jpeg_xl(pixels, distance) for distance in (6.5, 3.5, 1.8, 0.8)],
        "JPEG, optimised": [with_pillow(pixels, "JPEG", quality=q, optimize=True) for q in (25, 55, 85, 96)],
    }


def changes(pixels: np.ndarray, coded: dict[str, list[Coded]]) -> list[list[float]]:
    """For each metric, each codec's change of size against the reference, in percent."""
    rows, ends = [], None
    for metric in (ssimulacra2, vmaf):
        curves = {
            name: frontier([c.size for c in own], [metric(pixels, c.decoded) for c in own])
            for name, own in coded.items()
        }
        sizes, scores = curves[REFERENCE]
        ends = PchipInterpolator(scores, np.log(sizes))(SCORES) if ends is None else ends
        low, high = PchipInterpolator(np.log(sizes), scores)(ends)
        row = []
        for own in curves.values():  # Where a sweep falls short of the range, the range shrinks.
            first, last = max(low, own[1][0], scores[0]), min(high, own[1][-1], scores[-1])
            ours, theirs = (
                PchipInterpolator(q, np.log(r)).integrate(first, last) for r, q in (own, (sizes, scores))
            )
            row.append(100 * np.expm1((ours - theirs) / (last - first)))
        rows.append(row)
    return rows


def main(options: argparse.Namespace) -> None:
    results = []
    for number in options.images:
        coded = sweeps(pixels := photo(options.folder, number), options)
        results.append(changes(pixels, coded))
    rows = zip(coded, np.mean(results, axis=0).T, strict=True)
    print_table(
        ["Size", "At equal SSIMULACRA 2", "At equal VMAF"],
        ([name, *(f"{x:+.1f}%" for x in own)] for name, own in rows),
    )


if __name__ == "__main__":
    parser = argument_parser(__doc__, "holds kodim01.png to kodim24.png")
    parser.add_argument("--images", type=int, nargs="+", default=range(1, 25))
    main(parser.parse_args())
