"""``rec-dist report``."""

import argparse
import traceback
from typing import Any

from rec_dist.cli.options import span
from rec_dist.cli.output import complain, say
from rec_dist.kinds import KINDS

_CODING_OPTIONS = ("kind", "frames", "sample_rate", "effort", "preset", "prior")


def add_parser(commands: Any) -> None:
    parser = commands.add_parser(
        "report",
        help="write a page that compares rec-dist with the usual codecs on your data",
        description="Code each input, or an excerpt of a large one, at several qualities. The page shows "
        "the curves beside the usual codecs, the original, the decoded copy and the error, "
        "and where the bits went.",
    )
    parser.set_defaults(run=run)
    parser.add_argument("inputs", nargs="+", metavar="INPUT", help="files, folders or globs")
    parser.add_argument("-o", "--output", required=True, metavar="OUT.html", help="one self-contained page")
    parser.add_argument("--quality", type=_numbers, metavar="Q,Q,...", help="default: 20,40,60,80")
    parser.add_argument("--effort", choices=("fast", "default", "best"), default="fast", help="default: fast")
    parser.add_argument("--preset", choices=("pyramid", "paper"), help="default: the prior's, or pyramid")
    parser.add_argument("--prior", metavar="PATH", help="a prior of your own")
    parser.add_argument(
        "--kind",
        choices=tuple(KINDS),
        help="what an array or a folder of pictures holds",
    )
    parser.add_argument("--frames", type=span, metavar="A:B", help="where a video's excerpt is taken from")
    parser.add_argument("--sample-rate", type=int, metavar="HZ", help="for audio in a .npy file")
    parser.add_argument("-q", "--quiet", action="store_true", help="print only errors")


def _numbers(text: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a list such as 30,60,90") from None


def run(options: argparse.Namespace) -> int:
    from rec_dist.evaluation.report.write import write_report

    coding = {name: getattr(options, name) for name in _CODING_OPTIONS}
    failures = write_report(options.inputs, options.output, options.quality, not options.quiet, **coding)
    for failure in failures:
        if options.debug:
            traceback.print_exception(failure)
        complain(failure)
    if not options.quiet:
        say(options.output)
    return int(bool(failures))
