"""Options that several commands share."""

import argparse


def add_cluster_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("workers")
    group.add_argument(
        "--workers",
        type=int,
        metavar="N",
        help="Ray workers; 0 runs in this process (default: 0 for a small job, else one for each core)",
    )
    group.add_argument(
        "--address", metavar="ADDR", help="a Ray cluster to join (default: RAY_ADDRESS, or a private one)"
    )
    group.add_argument(
        "--gpus-per-worker",
        type=float,
        metavar="G",
        help="GPUs for each worker; may be a fraction (default: shared, if the work can use them)",
    )


def add_output_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print one JSON document")
    parser.add_argument("-q", "--quiet", action="store_true", help="print only errors")


def span(text: str) -> slice:
    """``a:b``, where either end may be left out."""
    try:
        start, stop = (int(end) if end.strip() else None for end in text.split(":"))
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a range such as 100:200") from None
    return slice(start, stop)


def spans(text: str) -> tuple[slice, ...]:
    return tuple(map(span, text.split(",")))
