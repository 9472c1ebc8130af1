"""PSNR of speech at RECOMBINER's published bit rates, beside MP3 and Opus."""

import argparse
import resource
import tempfile
import time
from pathlib import Path

import numpy as np
import soundfile
from round_trips import argument_parser, print_table, round_trips

import rec_dist
from rec_dist.evaluation.baselines import usual as baselines
from rec_dist.evaluation.metrics import psnr, quality_at
from rec_dist.kinds import AUDIO_PEAK

EXAMPLE = "recombiner_ground_truth.wav"
KBPS = (5.17, 10.81, 22.11)
PUBLISHED_PSNR = (46.78, 51.53, 56.45)
"""Of the decoded examples in cambridge-mlg/RECOMBINER, with no header counted."""


def measure(path: Path, options: argparse.Namespace) -> dict[str, list[float]]:
    samples, rate = soundfile.read(path, dtype="float32", always_2d=True)

    def point(coded: baselines.Coded) -> tuple[float, float]:
        kbps = 8 * coded.size / 1000 / (len(samples) / rate)
        return kbps, psnr(samples, coded.decoded.reshape(samples.shape), AUDIO_PEAK)

    rates, psnrs = zip(
        *map(point, round_trips(path, ({"kbps": kbps} for kbps in KBPS), options)), strict=True
    )
    rows = {"rec-dist": list(psnrs), "rec-dist, kbps written": list(rates)}
    for name, codec, settings in (
        ("MP3", baselines.mp3, (8, 16, 24, 32)),
        ("Opus", baselines.opus, (4, 6, 11, 16, 24)),
    ):
        curve = zip(*(point(codec(samples, kbps, rate)) for kbps in settings), strict=True)
        rows[name] = list(quality_at(*curve, KBPS))
    return rows


def quality(options: argparse.Namespace) -> None:
    heads = [f"{kbps} kbps" for kbps in KBPS]
    rows = {"RECOMBINER, published": list(PUBLISHED_PSNR), **measure(options.folder / EXAMPLE, options)}
    print_table([EXAMPLE, *heads], ([name, *values] for name, values in rows.items()))
    clips = [measure(path, options) for path in sorted(options.folder.glob("*.flac"))]
    means = ([name, *np.mean([clip[name] for clip in clips], axis=0)] for name in clips[0])
    print_table([f"Mean of {len(clips)} other clips", *heads], means)


def speed(options: argparse.Namespace) -> None:
    """From file to file in this process, on the clips repeated to the length asked for."""
    clips = [soundfile.read(path, dtype="int16") for path in sorted(options.folder.glob("*.flac"))]
    speech, rate = np.concatenate([samples for samples, _ in clips]), clips[0][1]
    target = {"kbps": KBPS[1], "effort": "fast", "prior": options.prior}
    rec_dist.encode(options.folder / EXAMPLE, **target)  # So that compilation is not timed.
    with tempfile.TemporaryDirectory() as folder:
        wav, coded, total = Path(folder, "in.wav"), Path(folder, "in.rec"), round(options.timing * rate)
        with soundfile.SoundFile(wav, "w", rate, 1) as file:
            for start in range(0, total, len(speech)):
                file.write(speech[: total - start])
        steps = {
            "encoding": lambda: rec_dist.compress(wav, coded, workers=0, **target),
            "decoding": lambda: rec_dist.decompress(
                coded, Path(folder, "out.wav"), workers=0, prior=options.prior
            ),
        }
        for name, step in steps.items():
            wall, processor = time.perf_counter(), time.process_time()
            step()
            wall, processor = time.perf_counter() - wall, time.process_time() - processor
            megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
            print(
                f"{name} {options.timing:g} s: {wall:.1f} s ({options.timing / wall:.1f}× real time), "
                f"{processor:.1f} s of CPU, peak memory so far {megabytes:.0f} MB"
            )
        assert soundfile.info(Path(folder, "out.wav")).frames == total


if __name__ == "__main__":
    parser = argument_parser(__doc__, f"holds {EXAMPLE} and other clips as FLAC")
    parser.add_argument("--timing", type=float, metavar="SECONDS", help="time this much audio at fast effort")
    arguments = parser.parse_args()
    (speed if arguments.timing else quality)(arguments)
