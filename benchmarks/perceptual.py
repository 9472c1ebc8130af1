"""``--tune perceptual`` on the Kodak photos: in SSIMULACRA 2, which it was tuned for, and in VMAF.

    python benchmarks/perceptual.py KODAK [--codecs avif perceptual …] [--images 1 2 …]

It adds to the results file what that lacks, and prints the tables. A BD-rate is each photo's, between the
qualities at which AVIF scores 50 and 85, and then their mean.
"""

import argparse
import gc
import io
import json
import tempfile
from pathlib import Path
from typing import Any

import av
import numpy as np
from kodak import photo, read_results
from PIL import Image
from round_trips import argument_parser, print_table, round_trips
from scipy.interpolate import PchipInterpolator

from rec_dist.evaluation.baselines.usual import Coded, jpeg_xl
from rec_dist.evaluation.metrics import frontier, ssimulacra2

RESULTS = Path(__file__).with_name("perceptual.csv")
METRICS = ("ssimulacra2", "vmaf")
SCORES = 50, 85
REFERENCE = "avif"
SWEEPS: dict[str, tuple[str, tuple[float, ...]]] = {
    "perceptual": ("rec-dist, `--tune perceptual`", (42, 57, 69, 82)),
    "psnr": ("rec-dist, `--tune psnr`", (42, 57, 69, 82)),
    "avif": ("AVIF, speed 6, 4:4:4", (30, 48, 66, 86)),
    "jxl": ("JPEG XL, effort 7", (6.5, 3.5, 1.8, 0.8)),
    "jpeg": ("JPEG, optimised", (25, 55, 85, 96)),
}
"""Each codec's title, and the values of its own setting."""
Rows = list[dict[str, Any]]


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


def sweep(codec: str, pixels: np.ndarray, settings: list[float], options: argparse.Namespace) -> list[Coded]:
    if codec == "avif":
        avif = {"speed": 6, "subsampling": "4:4:4", "max_threads": 1}
        return [with_pillow(pixels, "AVIF", quality=setting, **avif) for setting in settings]
    if codec == "jpeg":
        return [with_pillow(pixels, "JPEG", quality=setting, optimize=True) for setting in settings]
    if codec == "jxl":
        return [jpeg_xl(pixels, setting) for setting in settings]
    return round_trips(pixels, [{"quality": setting, "tune": codec} for setting in settings], options)


def measure(options: argparse.Namespace) -> None:
    if not options.results.exists():
        options.results.write_text(",".join(("codec", "image", "setting", "bytes", *METRICS)) + "\n")
    done = {(row["codec"], row["image"], row["setting"]) for row in read_results(options.results)}
    for image in options.images:
        for codec in options.codecs:
            if settings := [own for own in SWEEPS[codec][1] if (codec, image, own) not in done]:
                pixels = photo(options.folder, image)
                for setting, coded in zip(settings, sweep(codec, pixels, settings, options), strict=True):
                    scores = (f"{metric(pixels, coded.decoded):.3f}" for metric in (ssimulacra2, vmaf))
                    with options.results.open("a") as file:
                        print(f"{codec},{image},{setting},{coded.size},{','.join(scores)}", file=file)


def change(rows: Rows, codec: str, metric: str) -> float:
    """Of one photo's size against the reference, in percent. Where a sweep falls short, the range shrinks."""

    def curve(codec: str, metric: str) -> tuple[np.ndarray, np.ndarray]:
        own = [row for row in rows if row["codec"] == codec]
        sizes, scores = frontier([row["bytes"] for row in own], [row[metric] for row in own])
        return scores, np.log(sizes)

    ours, theirs = curve(codec, metric), curve(REFERENCE, metric)
    low, high = PchipInterpolator(*theirs[::-1])(PchipInterpolator(*curve(REFERENCE, METRICS[0]))(SCORES))
    low, high = max(low, ours[0][0], theirs[0][0]), min(high, ours[0][-1], theirs[0][-1])
    areas = [PchipInterpolator(*own).integrate(low, high) for own in (ours, theirs)]
    return float(100 * np.expm1((areas[0] - areas[1]) / (high - low)))


def summary(rows: Rows, codec: str, images: list[int]) -> list[object]:
    title, settings = SWEEPS[codec]
    photos = [[row for row in rows if row["image"] == image] for image in images]
    tuned, other = ([change(own, codec, metric) for own in photos] for metric in METRICS)
    scores = [
        row[METRICS[0]]
        for own in photos
        for row in own
        if (row["codec"], row["setting"]) == (codec, settings[1])
    ]
    return [
        title,
        f"{np.mean(tuned):+.1f}%",
        f"{min(tuned):+.0f}% to {max(tuned):+.0f}%",
        f"{np.mean(other):+.1f}%",
        f"{np.mean(scores):.1f} ± {np.std(scores):.1f} at {settings[1]}",
    ]


if __name__ == "__main__":
    parser = argument_parser(__doc__, "holds kodim01.png to kodim24.png")
    parser.add_argument("--images", type=int, nargs="+", default=range(1, 25))
    parser.add_argument("--codecs", nargs="+", choices=SWEEPS, default=list(SWEEPS))
    parser.add_argument("--results", type=Path, default=RESULTS)
    options = parser.parse_args()
    if REFERENCE not in options.codecs:
        options.codecs.append(REFERENCE)
    measure(options)
    heads = ["Size at equal SSIMULACRA 2", "By photo", "Size at equal VMAF", "Score at one setting"]
    results = read_results(options.results)
    print_table(["", *heads], (summary(results, codec, options.images) for codec in options.codecs))
