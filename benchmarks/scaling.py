"""How the pipeline scales: with workers, with items and with pixels. ``docs/clusters.md`` has the figures.

python benchmarks/scaling.py workers   # one worker against two; needs a quiet machine, for under a minute
python benchmarks/scaling.py driver    # the driver's CPU time for an item and a tile, with the codec left out
python benchmarks/scaling.py reading   # images a second by index, through a DataLoader, and as a Ray Dataset
python benchmarks/scaling.py items     # 2,000 small images of mixed sizes
python benchmarks/scaling.py large     # images of up to 100 megapixels
python benchmarks/scaling.py seams     # the error at tile edges
"""

import argparse
import copy
import itertools
import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import redirect_stdout, suppress
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import psutil
import skimage.data
from PIL import Image
from round_trips import round_trips

import rec_dist
from rec_dist.actors import batching
from rec_dist.actors.cluster import connect
from rec_dist.actors.patch_worker import PatchWorker
from rec_dist.actors.placement import worker_options
from rec_dist.cli.main import main as run_command
from rec_dist.pipelines import compression

Image.MAX_IMAGE_PIXELS = None
ONE_THREAD = worker_options()["runtime_env"]["env_vars"]
WARM_UP_SECONDS = 2.0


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


def bare_rate(paths: list[Path], seconds: float, together: object) -> float:
    """Images a second of one plain process, without Ray or a store."""
    rec_dist.encode(paths[0], effort="fast")
    together.wait()
    started = time.perf_counter()
    for done, path in enumerate(itertools.cycle(paths), 1):
        rec_dist.encode(path, effort="fast")
        if (taken := time.perf_counter() - started) > seconds:
            return done / taken


def pool_rate(paths: list[Path], store: Path, count: int, seconds: float) -> float:
    """Images a second once every worker has loaded its code. Results come in bursts, so a line is fitted."""
    inputs = ((str(number), path) for number, path in enumerate(itertools.cycle(paths)))
    job, times = rec_dist.compress_iter(inputs, store, effort="fast", workers=count), []
    for item in job:
        assert not item.error, item.error
        times.append(time.perf_counter())
        if times[-1] > times[0] + WARM_UP_SECONDS + seconds:
            break
    job.close()
    steady = np.array([at for at in times if at > times[0] + WARM_UP_SECONDS]) - times[0]
    return 1 / np.polyfit(np.arange(len(steady)), steady, 1)[0]


def workers(folder: Path, options: argparse.Namespace) -> None:
    paths, seconds = save_crops(folder, 4, range(256, 257)), options.seconds
    with connect(cpus=2):
        one, two = (pool_rate(paths, folder / f"{count}.zarr", count, seconds) for count in (1, 2))
    print(f"one worker {one:.2f} images/s, two {two:.2f}: {two / one:.2f}×")

    os.environ.update(ONE_THREAD)
    spawning = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(2, spawning) as pool, spawning.Manager() as manager:
        rate = partial(bare_rate, paths, seconds / 3)
        two = sum(pool.map(rate, [manager.Barrier(2)] * 2))
        one = pool.submit(rate, manager.Barrier(1)).result()
    print(f"one plain process {one:.2f} images/s, two {two:.2f}: {two / one:.2f}×")


class InstantWorker(PatchWorker):
    """Answers every call with a copy of its first answer, so the driver works flat out and cannot tell."""

    def begin(self, requests: list) -> list:
        self.opened = getattr(self, "opened", None) or super().begin(requests)
        return copy.deepcopy(self.opened)

    def encode(self, tasks: list) -> list:
        self.done = getattr(self, "done", None) or super().encode(tasks)
        return copy.deepcopy(self.done)


def driver_seconds(source: Path, store: Path, parcel: int, *flags: object) -> float:
    """The CPU time of the whole command's process, Ray's threads included, in parcels of a given size.

    That size stands for a cluster: it is what the driver would choose for its workers and their speed.
    """
    batching.Backlog._expected = lambda backlog, batch: backlog.parcel_seconds / parcel
    batching.LEAST_SECONDS = 60.0  # So that the one worker here hands nothing back.
    arguments = ["encode", source, "-o", store, "--effort", "fast", "--quality", 70, "--workers", 1, *flags]
    started = time.process_time()
    with open(os.devnull, "w") as nowhere, redirect_stdout(nowhere):
        assert run_command(list(map(str, arguments))) == 0
    return time.process_time() - started


def driver(folder: Path, options: argparse.Namespace) -> None:
    count, stores = options.count or 5000, (folder / f"{number}.zarr" for number in itertools.count())
    noise = np.random.default_rng(0).integers(256, size=(count + 2, 16, 16, 3), dtype=np.uint8)
    for name, images in (("few", noise[:2]), ("many", noise)):
        (folder / name).mkdir()
        for number, image in enumerate(images):
            Image.fromarray(image).save(folder / name / f"{number:05}.png")
        Image.fromarray(np.concatenate(images)).save(folder / f"{name}.png")
    compression.PatchWorker = InstantWorker
    cases = [
        ("an item of 256×256", "", (), 200, options.item_seconds),
        ("an item of a megapixel", "", (), 2000, options.tile_seconds),
        ("a megapixel tile of a large item", ".png", ("--tile", 16), 2000, options.tile_seconds),
    ]
    with connect(cpus=1):
        driver_seconds(folder / "few", next(stores), 1)  # Imports.
        for name, suffix, flags, cluster, seconds in cases:
            parcel = max(int(batching.SECONDS_PER_WORKER * cluster / seconds), 1)
            few, many = (
                driver_seconds(folder / f"{size}{suffix}", next(stores), parcel, *flags)
                for size in ("few", "many")
            )
            cost = (many - few) / count
            print(
                f"{name}, {seconds} s, {cluster} workers, {parcel} a parcel: "
                f"{1000 * cost:.3f} CPU ms, so a driver feeds {seconds / cost:,.0f}",
                flush=True,
            )


def family_seconds() -> float:
    """The CPU time of this process and of all that it has started."""
    seconds = 0.0
    for process in (psutil.Process(), *psutil.Process().children(recursive=True)):
        with suppress(psutil.NoSuchProcess):
            seconds += sum(process.cpu_times()[:4])
    return seconds


def report_reading(name: str, epoch: Callable[[], int]) -> None:
    """Of the second epoch, when every process has loaded its code."""
    epoch()
    started, used = time.perf_counter(), family_seconds()
    count = epoch()
    rates = count / (time.perf_counter() - started), count / (family_seconds() - used)
    print(f"{name:<28}{rates[0]:7.1f} images/s, {rates[1]:7.1f} a CPU second", flush=True)


def reading(folder: Path, options: argparse.Namespace) -> None:
    os.environ.update(ONE_THREAD)
    rec_dist.compress(list(crops(4, range(256, 257))), folder / "s.zarr", effort="fast", workers=0)
    store = rec_dist.open(folder / "s.zarr")
    names = list(itertools.islice(itertools.cycle(store), options.count or 100))
    items, data = store.by_index(names), rec_dist.encode(next(crops(1, range(256, 257))), effort="fast")
    report_reading("the codec alone", lambda: len([rec_dist.decode(data).shape for _ in names]))
    report_reading("by index", lambda: sum(1 for _ in items))
    if find_spec("torch"):
        from torch.utils.data import DataLoader

        for start in options.start:
            settings = {"num_workers": 2, "multiprocessing_context": start, "persistent_workers": True}
            loader = DataLoader(items, batch_size=4, shuffle=True, **settings)
            report_reading(f"DataLoader, 2 workers, {start}", lambda loader=loader: sum(map(len, loader)))
            del loader
    with connect(cpus=2):
        dataset = store.to_ray_dataset(names)
        report_reading(
            "Ray Dataset", lambda: sum(len(batch["name"]) for batch in dataset.iter_batches(batch_size=10))
        )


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
    modes = {mode.__name__: mode for mode in (workers, driver, reading, items, large, seams)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("mode", choices=modes)
    parser.add_argument("--count", type=int, help="images, for driver, reading and items")
    parser.add_argument("--seconds", type=float, default=8, help="for workers: how long to measure each")
    parser.add_argument("--start", nargs="+", default=["fork"], help="for reading: fork, spawn or both")
    parser.add_argument("--item-seconds", type=float, default=0.08, help="for driver: coding 256×256 pixels")
    parser.add_argument("--tile-seconds", type=float, default=1.3, help="for driver: coding a megapixel")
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
