"""Rate and RGB PSNR on the first 33 frames of each clip, against x264 and x265; or speed and memory."""

import argparse
import json
import resource
import tempfile
import time
from collections.abc import Callable
from functools import partial
from itertools import islice
from pathlib import Path

import av
import numpy as np
from round_trips import argument_parser, print_table, round_trips

import rec_dist
from rec_dist.evaluation.baselines.usual import Coded
from rec_dist.evaluation.baselines.video import VIDEO_CRFS, code_frames
from rec_dist.evaluation.metrics import bd_rate
from rec_dist.media.video.colour import frame_to_rgb, reformat
from rec_dist.storage.priors import read_prior, shipped_prior

FRAMES = 33
QUALITIES = (30, 45, 60)
STILL_QUALITIES = (25, 45, 65)
STILL_STRIDE = 8
"""Frames coded one by one cost much alike, so a sample of them will do."""
LUMA = np.array([0.299, 0.587, 0.114])
COLUMNS = (("x264", "RGB"), ("x265", "RGB"), ("x264", "luma"), ("x265", "luma"))

Curve = list[tuple[float, float, float]]
"""Bits a pixel, and the PSNR of RGB and of luma."""


def first_frames(path: Path) -> list[av.VideoFrame]:
    with av.open(str(path)) as container:
        return list(islice(container.decode(video=0), FRAMES))


def point(samples: np.ndarray, coded: Coded) -> tuple[float, float, float]:
    """PSNR is of the mean squared error over all frames, which are taken one at a time to spare memory."""
    differences = (np.subtract(*pair, dtype=float) for pair in zip(samples, coded.decoded, strict=True))
    errors = np.mean([(np.mean(error**2), np.mean((error @ LUMA) ** 2)) for error in differences], axis=0)
    rgb, luma = 10 * np.log10(255**2 / errors)
    return 24 * coded.size / samples.size, rgb, luma


def ours(samples: np.ndarray, options: argparse.Namespace) -> Curve:
    targets = [{"kind": "video", "quality": quality} for quality in options.qualities]
    return [point(samples, coded) for coded in round_trips(samples, targets, options)]


def frame_by_frame(samples: np.ndarray, options: argparse.Namespace) -> Curve:
    """With the image codec and its shipped prior."""
    frames, targets = samples[::STILL_STRIDE], [{"quality": quality} for quality in STILL_QUALITIES]
    as_images = argparse.Namespace(effort=options.effort, prior=None)
    by_quality = zip(*(round_trips(frame, targets, as_images) for frame in frames), strict=True)
    joined = (
        Coded(sum(one.size for one in row), np.stack([one.decoded for one in row])) for row in by_quality
    )
    return [point(frames, coded) for coded in joined]


def baseline(name: str, frames: list[av.VideoFrame], samples: np.ndarray) -> Curve:
    return [point(samples, code_frames(name, frames, crf)) for crf in VIDEO_CRFS]


def remembered(folder: Path | None, name: str, measure: Callable[[], Curve]) -> Curve:
    path = folder and folder / f"{name}.json"
    if path and path.exists():
        return json.loads(path.read_text())
    curve = measure()
    if path:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(curve))
    return curve


def measure(path: Path, options: argparse.Namespace) -> dict[str, Curve]:
    frames = first_frames(path)
    samples = np.stack([frame_to_rgb(frame, 8) for frame in frames])
    prior = read_prior(options.prior) if options.prior else shipped_prior("video")
    setting = f"-{prior.digest[:8]}-{options.effort}-{'-'.join(map(str, options.qualities))}"
    runs = {name: ("", partial(baseline, name, frames, samples)) for name in ("x264", "x265")}
    runs["rec-dist"] = setting, partial(ours, samples, options)
    if "foreman" in path.stem:
        runs["frame by frame"] = setting, partial(frame_by_frame, samples, options)
    return {
        name: remembered(options.keep, f"{path.stem}-{name}{tag}", run) for name, (tag, run) in runs.items()
    }


def change(curves: dict[str, Curve], reference: str, metric: str = "RGB") -> float:
    columns = [0, 1 if metric == "RGB" else 2]
    return bd_rate(*np.array(curves[reference]).T[columns], *np.array(curves["rec-dist"]).T[columns])


def compare(options: argparse.Namespace) -> None:
    paths = [
        path for path in sorted(options.folder.iterdir()) if any(part in path.name for part in options.clips)
    ]
    clips = {path.stem: measure(path, options) for path in paths}
    rows = {name: [change(curves, *column) for column in COLUMNS] for name, curves in clips.items()}
    rows["Mean"] = np.mean(list(rows.values()), axis=0).tolist()
    heads = [f"Against {reference}, {metric}" for reference, metric in COLUMNS]
    print_table(
        ["BD-rate", *heads], ([name, *(f"{value:+.1f}%" for value in row)] for name, row in rows.items())
    )
    points = (
        [name, *(f"{bpp:.4f}, {db:.2f}" for bpp, db, _ in curves["rec-dist"])]
        for name, curves in clips.items()
    )
    print_table(["bpp, dB", *(f"Quality {quality}" for quality in options.qualities)], points)
    for name, curves in clips.items():
        if "frame by frame" in curves:
            saving = change(curves, "frame by frame")
            print(f"\n{name} against frame by frame: {saving:+.1f}%")


def speed(options: argparse.Namespace) -> None:
    """The folder's largest clip, scaled to the size asked for, from file to file in this process."""
    count, width, height = map(int, options.timing.split("x"))
    frames = max(map(first_frames, options.folder.iterdir()), key=lambda frames: frames[0].width)[:count]
    target = {"effort": "fast", "prior": options.prior, "workers": 0}
    # So that compilation is not timed.
    rec_dist.encode(
        np.stack([frame_to_rgb(frame, 8)[:96, :96] for frame in frames[:3]]), kind="video", **target
    )
    with tempfile.TemporaryDirectory() as folder:
        source, coded = Path(folder, "in.y4m"), Path(folder, "in.rec")
        with source.open("wb") as file:
            file.write(f"YUV4MPEG2 W{width} H{height} F25:1 C420\n".encode())
            for frame in frames:
                file.write(
                    b"FRAME\n" + reformat(frame, "yuv420p", width=width, height=height).to_ndarray().tobytes()
                )
        megapixels = len(frames) * width * height / 1e6
        for name, step in (
            ("encoding", partial(rec_dist.compress, source, coded, **target)),
            (
                "decoding",
                partial(rec_dist.decompress, coded, Path(folder, "out.y4m"), workers=0, prior=options.prior),
            ),
        ):
            started = np.array([time.perf_counter(), time.process_time()])
            step()
            by_clock, by_core = megapixels / ([time.perf_counter(), time.process_time()] - started)
            gigabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
            print(f"{name}: {by_clock:.3f} MP/s ({by_core:.3f} by CPU time), {gigabytes:.2f} GB")


if __name__ == "__main__":
    parser = argument_parser(__doc__, "holds the clips")
    parser.add_argument(
        "--clips", nargs="+", default=[""], metavar="NAME", help="only names that contain one"
    )
    parser.add_argument("--qualities", nargs="+", type=int, default=QUALITIES, metavar="Q")
    parser.add_argument("--keep", type=Path, metavar="FOLDER", help="save each curve here, and reuse it")
    parser.add_argument(
        "--timing", metavar="FRAMESxWIDTHxHEIGHT", help="time fast effort at the default quality"
    )
    arguments = parser.parse_args()
    (speed if arguments.timing else compare)(arguments)
