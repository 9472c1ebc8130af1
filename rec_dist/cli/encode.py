"""``rec-dist encode``."""

import argparse
import shutil
import tempfile
from contextlib import closing
from pathlib import Path
from typing import Any

import rec_dist
from rec_dist.cli.options import add_cluster_options, add_output_options, span
from rec_dist.cli.output import counted, follow, measures, print_json, say
from rec_dist.cli.streams import DASH, source, standard_output
from rec_dist.errors import InputError
from rec_dist.kinds import KINDS

_MOST_NAMED = 20
_NOT_FOR_THE_API = ("run", "streams", "inputs", "output", "json", "quiet", "debug")


def add_parser(commands: Any) -> None:
    parser = commands.add_parser(
        "encode",
        help="compress files into a Zarr store or a .rec file",
        description="Compress images, video, audio, protein structures, arrays or datasets. "
        "If a job into a store is stopped, the same command resumes it.",
    )
    parser.set_defaults(run=run, streams=True)
    parser.add_argument("inputs", nargs="+", metavar="INPUT", help="files, folders, globs, s3:// URLs, or -")
    parser.add_argument(
        "-o", "--output", required=True, metavar="OUT", help="OUT.zarr, or for one item OUT.rec or -"
    )
    parser.add_argument("--overwrite", action="store_true", help="replace the file, or empty the store first")
    parser.add_argument(
        "--update", action="store_true", help="code stored items again if their source changed"
    )
    add_output_options(parser)

    group = parser.add_argument_group("target, for each item")
    one = group.add_mutually_exclusive_group()
    one.add_argument("--quality", type=float, metavar="1-100", help="the default target")
    one.add_argument(
        "--bpp", type=float, metavar="B", help="at most B bits a pixel, atom or value, all included"
    )
    one.add_argument("--psnr", type=float, metavar="DB", help="at least this PSNR")
    one.add_argument("--kbps", type=float, metavar="K", help="at most K kilobits a second of audio or video")
    one.add_argument("--rmsd", type=float, metavar="A", help="at most this RMSD in ångström, for proteins")
    group.add_argument(
        "--max-error",
        type=_bounds,
        action="extend",
        metavar="E|NAME=E",
        help="no value is off by more than E; repeat it with NAME=E for each variable of a dataset",
    )
    group.add_argument("--relative-error", type=float, metavar="R", help="the same, as a share of the range")

    group = parser.add_argument_group("input")
    group.add_argument(
        "--kind",
        choices=tuple(KINDS),
        help="what an array holds; 'video' also takes a folder of pictures as one clip",
    )
    group.add_argument(
        "--fill-value", type=_number, metavar="V", help="it stands for missing data, and is kept exactly"
    )
    group.add_argument(
        "--metadata", choices=("all", "colour", "none"), help="which tags to keep (default: all)"
    )
    group.add_argument("--frames", type=span, metavar="A:B", help="only these frames of a video")
    group.add_argument("--sample-rate", type=int, metavar="HZ", help="of audio that comes as an array")

    group = parser.add_argument_group("codec")
    group.add_argument(
        "--effort", choices=("fast", "default", "best", "authors"), help="'authors' is for --preset paper"
    )
    group.add_argument(
        "--tune", choices=("psnr", "perceptual"), help="'perceptual' is for pictures that people look at"
    )
    group.add_argument("--preset", choices=("pyramid", "paper"), help="default: the prior's, or pyramid")
    group.add_argument(
        "--prior", metavar="PATH", help="a prior from rec-dist train, in place of the shipped one"
    )
    group.add_argument(
        "--search", choices=("chain", "astar"), help="default: chain for pyramid, astar for paper"
    )
    group.add_argument("--block-bits", type=int, metavar="K", help="bits in a block of the A* search")
    group.add_argument("--search-threads", type=int, metavar="J", help="spread each A* search over J actors")
    group.add_argument(
        "--fit-steps", type=int, metavar="N", help="fine-tuning steps, in place of the effort's"
    )
    group.add_argument("--tile", type=int, metavar="N", help="side of a tile, the unit of work and of access")
    group.add_argument("--seed", type=int, metavar="N", help="of the common randomness (default: 0)")
    add_cluster_options(parser)


def _bounds(text: str) -> list[tuple[str, float]]:
    """``E``, or ``NAME=E`` once or several times with commas between."""
    pairs = [part.rpartition("=") for part in text.split(",")] if "=" in text else [("", "", text)]
    try:
        return [(name.strip() or "*", float(bound)) for name, _, bound in pairs]
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a bound such as 0.05 or t2m=0.05") from None


def _number(text: str) -> float:
    try:
        return int(text) if text.lstrip("+-").isdigit() else float(text)  # A float cannot hold every int64.
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number") from None


def run(options: argparse.Namespace) -> int:
    if DASH in options.inputs and len(options.inputs) > 1:
        raise InputError("-: standard input cannot be one of several inputs; a file of this name is ./-")
    with source(options.inputs[0]) as first:
        inputs = [first, *options.inputs[1:]]
        if options.output != DASH:
            return _encode(inputs, options.output, options)
        with (
            standard_output(options.json) as stream,
            tempfile.TemporaryDirectory(prefix="rec-dist-") as folder,
        ):
            path = Path(folder, "stdout.rec")
            if not (status := _encode(inputs, str(path), options)):
                with path.open("rb") as file:
                    shutil.copyfileobj(file, stream)
            return status


def _encode(inputs: list[str], output: str, options: argparse.Namespace) -> int:
    chosen = {name: value for name, value in vars(options).items() if name not in _NOT_FOR_THE_API}
    chosen["max_error"] = options.max_error and dict(options.max_error)
    bounded = bool(options.max_error or options.relative_error)
    job = rec_dist.compress_iter(inputs, output, progress=not options.quiet, **chosen)
    with closing(job):
        totals = follow(job, options, lambda item: _line(item, bounded))
    if options.json:
        print_json(
            {"output": options.output, **totals, "passed_over": job.passed_over, "skipped": job.skipped}
        )
    elif not options.quiet and (totals["done"] + totals["failed"] > 1 or job.passed_over):
        # Those of a known format first, since they are the ones that a user may have meant.
        for path in sorted(job.skipped, key=lambda path: not path.endswith(" not read)"))[:_MOST_NAMED]:
            say(f"skipped {path}", to_errors=True)
        if job.passed_over > _MOST_NAMED:
            say(f"skipped {job.passed_over - _MOST_NAMED:,} more; --json lists up to 1,000", to_errors=True)
        parts = [
            f"{counted(totals['done'], 'item')} of {totals['bytes']:,} bytes in {totals['seconds']:.1f} s"
        ]
        if totals["failed"]:
            parts.append(f"{totals['failed']:,} failed")
        if job.passed_over:
            parts.append(f"skipped {counted(job.passed_over, 'hidden or other file')}")
        say(f"{options.output}: {'; '.join(parts)}")
    return int(totals["failed"] > 0)


def _line(item: dict[str, Any], with_error: bool) -> str:
    line = measures(item) + (
        f", largest error {item['max_error']:.4g}" if with_error and item["max_error"] else ""
    )
    kept = item["tiles"] - sum(item["tiles_by_node"].values())
    if kept == item["tiles"]:
        return f"{line} (already stored)"
    return f"{line} (resumed after {kept:,} of {item['tiles']:,} tiles)" if kept else line
