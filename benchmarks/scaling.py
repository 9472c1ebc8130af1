"""How the pipeline scales: with workers, with items and with pixels. ``docs/clusters.md`` has the figures.

python benchmarks/scaling.py workers   # one worker against two, and the driver's cost; needs a quiet machine
python benchmarks/scaling.py items     # 2,000 small images of mixed sizes
python benchmarks/scaling.py large     # images of up to 100 megapixels
python benchmarks/scaling.py seams     # the error at tile edges
"""

import argparse
import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import psutil
import skimage.data
from PIL import Image
from round_trips import round_trips

import rec_dist
from rec_dist.actors.cluster import connect, worker_options

Image.MAX_IMAGE_PIXELS = None
ONE_THREAD = worker_options()["runtime_env"]["env_vars"]


def crops(count: int, sides: range) -> Iterator[np.ndarray]:
    photo, random = skimage.data.astronaut(), np.random.default_rng(0)
    for _ in range(count):
        height, width = random.choice(sides, 2)
        top, left = random.integers(512 - height + 1), random.integers(512 - width + 1)
        yield photo[top : top + height, left : left + width]


def save_crops(folder: Path, count: int, sides: range) -> list[Path]:
    paths = [folder / f"{number:05}.png" for number in range(count)]
    for path, crop in zip(paths, crops(count, sides), strict=True):
        Image.fromarray(crop).save(path, compress_level=1)
    return paths


def bare_rate(paths: list[Path]) -> float:
    """Tiles a second of one plain process, without Ray or a store."""
    rec_dist.encode(paths[0], effort="fast")
    started = time.perf_counter()
    for path in paths:
        rec_dist.encode(path, effort="fast")
    return len(paths) / (time.perf_counter() - started)


def workers(folder: Path, options: argparse.Namespace) -> None:
    paths = save_crops(folder, options.count or 40, range(160, 161))
    rates = {}
    with connect(cpus=2):
        for count in (1, 2):
            inputs = [(f"{copy}/{path.name}", path) for path in paths for copy in range(count)]
            job = rec_dist.compress_iter(inputs, folder / f"{count}.zarr", effort="fast", workers=count)
            times = [(time.perf_counter(), time.process_time()) for item in job if not item.error]
            # The steady part: after every worker has loaded its code, and before the queue runs dry.
            steady = np.array(times[len(times) // 4 : len(times) - count + 1])
            seconds, driver_seconds = (steady[-1] - steady[0]) / (len(steady) - 1)
            rates[count] = 1 / seconds
            print(f"{count}: {1 / seconds:.2f} tiles/s; driver {1000 * driver_seconds:.2f} CPU ms a tile")
    print(f"two workers against one: {rates[2] / rates[1]:.2f}×")

    os.environ.update(ONE_THREAD)
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        together = sum(pool.map(bare_rate, [paths[: len(paths) // 2]] * 2))
        alone = pool.submit(bare_rate, paths[: len(paths) // 2]).result()
    print(f"plain processes: {alone:.2f} and {together:.2f} tiles/s, {together / alone:.2f}×")


def items(folder: Path, options: argparse.Namespace) -> None:
    count, store, driver = options.count or 2000, folder / "s.zarr", psutil.Process()
    (folder / "in").mkdir()
    save_crops(folder / "in", count, range(8, 49))
    os.environ["JAX_COMPILATION_CACHE_DIR"] = str(cache := folder / "compiled")
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    print("items  worker ms/item  driver ms/item       driver MB       worker MB  compilations")
    step, worker, before = count // 10, None, np.zeros(2)
    job = rec_dist.compress_iter(folder / "in", store, effort=options.effort, workers=1)
    for done, item in enumerate(job, 1):
        assert not item.error, item.error
        if done == 1 or done % step == 0:
            worker = worker or next(p for p in driver.children(True) if "ray::Worker" in "".join(p.cmdline()))
            now = np.array([sum(worker.cpu_times()[:2]), time.process_time()])
            if done > 1:
                each, memory = (
                    1000 * (now - before) / step,
                    [p.memory_info().rss / 1e6 for p in (driver, worker)],
                )
                compiled = len(list(cache.glob("*")))
                print(f"{done:5}", *(f"{value:15.1f}" for value in (*each, *memory)), f"{compiled:13}")
            before = now
    files = [path for path in (store / "items").glob("*/**/*") if path.is_file()]
    added = sum(path.stat().st_size for path in files) - sum(
        item["bytes"] for item in rec_dist.info(store)["items"]
    )
    started = time.process_time()
    rec_dist.open(store)["00001.png"]
    print(f"an item adds {len(files) / count:.1f} files and {added / count:.0f} bytes to its .rec size")
    print(f"opening one takes {1000 * (time.process_time() - started):.1f} ms")


def measured(*arguments: object) -> str:
    """The CPU time and the peak memory of a command that runs as one worker does."""
    program = [
        sys.executable,
        "-m",
        "rec_dist",
        *map(str, arguments),
        "--workers=0",
        "--overwrite",
        "--quiet",
    ]
    # Through a small process, since a direct child's peak would start at the size of this one.
    measuring = "import resource as r, subprocess as s, sys; s.run(sys.argv[1:], check=True); "
    measuring += "u = r.getrusage(r.RUSAGE_CHILDREN); print(u.ru_utime + u.ru_stime, u.ru_maxrss)"
    output = subprocess.check_output([sys.executable, "-c", measuring, *program], env=os.environ | ONE_THREAD)
    seconds, kibibytes = map(float, output.split())
    return f"{seconds:7.1f} s {kibibytes * 1024 / 1e6:6.0f} MB"


def large(folder: Path, options: argparse.Namespace) -> None:
    photo = skimage.data.astronaut()
    for megapixels in options.megapixels:
        side = round(1000 * megapixels**0.5)
        picture = np.pad(photo, ((0, side - 512), (0, side - 512), (0, 0)), "symmetric")
        if options.textured:
            picture[options.textured :] = picture[:, options.textured :] = 128
        Image.fromarray(picture).save(folder / "large.png", compress_level=1)
        del picture
        encoding = measured(
            "encode", folder / "large.png", "-o", folder / "s.zarr", "--effort", options.effort
        )
        print(f"{megapixels:5} megapixels: encode {encoding}", end="", flush=True)
        print(f", decode {measured('decode', folder / 's.zarr', '-o', folder / 'decoded.png')}", end="")
        print(f", {rec_dist.open(folder / 's.zarr')['large.png'].psnr:.2f} dB", flush=True)


def seams(folder: Path, options: argparse.Namespace) -> None:
    print("photo       bpp  PSNR  RMS error at edges / interior: in tiles, and as one tile")
    for name in ("astronaut", "coffee", "chelsea"):
        photo, tile = getattr(skimage.data, name)(), 128
        near = [
            np.isin(np.arange(n), np.arange(tile, n, tile)[:, None] + np.arange(-2, 2))
            for n in photo.shape[:2]
        ]
        edge, ratios = near[0][:, None] | near[1], []
        targets = [{"quality": options.quality, "tile": side} for side in (None, tile)]
        for coded in round_trips(photo, targets, argparse.Namespace(effort=options.effort, prior=None)):
            decoded = coded.decoded
            errors = (decoded.astype(float) - photo) ** 2
            ratios.append(np.sqrt(errors[edge].mean() / errors[~edge].mean()))
        if options.keep:
            Image.fromarray(decoded).save(options.keep / f"{name}.png")
        bpp, psnr = 8 * coded.size / edge.size, 10 * np.log10(255**2 / errors.mean())
        print(f"{name:<10}{bpp:5.2f} {psnr:5.1f}  {ratios[1]:.3f}  {ratios[0]:.3f}")


def main() -> None:
    modes = {mode.__name__: mode for mode in (workers, items, large, seams)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("mode", choices=modes)
    parser.add_argument("--count", type=int, help="images, for workers and items")
    parser.add_argument("--effort", default="fast")
    parser.add_argument("--megapixels", type=float, nargs="+", default=[4, 100])
    parser.add_argument("--textured", type=int, metavar="SIDE", help="for large: flat beyond this square")
    parser.add_argument("--quality", type=float, default=25, help="for seams")
    parser.add_argument("--keep", type=Path, help="a folder for the pictures that seams decodes")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        modes[options.mode](Path(folder), options)


if __name__ == "__main__":
    main()
