"""One clip through Ray workers into a store and back: their memory, and the core-hours for an hour."""

import argparse
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil
from round_trips import print_table
from video import frames_of, measured, prepare

import rec_dist


@contextmanager
def watching() -> Iterator[dict[int, tuple[int, float]]]:
    """For each worker, its largest resident memory and its CPU seconds."""
    seen: dict[int, tuple[int, float]] = {}
    done = threading.Event()

    def watch() -> None:
        while not done.wait(0.2):
            for process in psutil.Process().children(recursive=True):
                with suppress(psutil.NoSuchProcess):
                    if process.name().startswith("ray::Worker"):
                        peak = max(seen.get(process.pid, (0,))[0], process.memory_info().rss)
                        seen[process.pid] = peak, sum(process.cpu_times()[:2])

    (watcher := threading.Thread(target=watch)).start()
    try:
        yield seen
    finally:
        done.set()
        watcher.join()


def main(options: argparse.Namespace) -> None:
    with tempfile.TemporaryDirectory() as folder:
        clip, store, out = (Path(folder, name) for name in ("clip.y4m", "clip.zarr", "out.y4m"))
        prepare(options.clip, clip, options.frames, options.height)
        where, rows = {"workers": options.workers, "gpus_per_worker": 0}, []
        for name, run in {
            "Encoding": lambda: rec_dist.compress(
                clip, store, quality=options.quality, prior=options.prior, **where
            ),
            "Decoding": lambda: rec_dist.decompress(store, out, **where),
        }.items():
            with watching() as workers:
                started = time.monotonic()
                if error := run().items[0].error:
                    raise error
            peaks, seconds = zip(*workers.values(), strict=True)
            item = rec_dist.info(store)["items"][0]
            hours = sum(seconds) * options.rate / item["shape"][0]
            rows.append([name, f"{time.monotonic() - started:.0f}", max(peaks) / 1e9, f"{hours:.1f}"])
        bpp, psnr, worst = measured(clip, frames_of(out), item["bytes"])
        on_disk = sum(path.stat().st_size for path in (store / "items").rglob("*") if path.is_file())
    print(f"{item['shape'][:3]}, {item['tiles']} tiles: {bpp:.4f} bpp, {psnr:.2f} dB (worst {worst:.2f})")
    print(f"{item['bytes']:,} bytes as a file, and {on_disk:,} in the store without its prior")
    print_table(
        ["", "Seconds", "GB in the largest worker", f"Core-hours for an hour at {options.rate:g} Hz"], rows
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("clip", type=Path)
    parser.add_argument("--frames", type=int, metavar="N", help="only the first so many")
    parser.add_argument("--height", type=int, metavar="ROWS", help="scale it to this")
    parser.add_argument("--quality", type=float, default=50)
    parser.add_argument("--rate", type=float, default=30, help="frames a second, for the core-hours")
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--prior", help="in place of the shipped one")
    main(parser.parse_args())
