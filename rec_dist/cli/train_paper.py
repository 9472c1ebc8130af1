"""``rec-dist train --preset paper``."""

import argparse
import math
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from rec_dist.codec.paper.format.config import CONFIGS, SWITCHES, load_config
from rec_dist.errors import InputError

if TYPE_CHECKING:  # It loads NumPy, which --help should not wait for.
    from rec_dist.prior import Prior


def add_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group(
        "paper preset", "A paper prior codes at the one rate it was trained for. It resumes likewise."
    )
    group.add_argument(
        "--config", metavar="NAME", help=f"{', '.join(CONFIGS)} or a TOML file (default: small)"
    )
    group.add_argument("--bpp", type=float, metavar="B", help="bits for each pixel, audio sample or atom")
    group.add_argument("--rounds", type=int, metavar="N", help="default: the configuration's")
    group.add_argument(
        "--items", type=int, metavar="N", help="crops to train on (default: the configuration's)"
    )
    group.add_argument(
        "--without",
        action="append",
        choices=(*SWITCHES, "all"),
        help="an improvement to leave out; all gives COMBINER",
    )


def refuse_arguments(options: argparse.Namespace) -> None:
    """For the other preset, which would ignore them."""
    for name in ("config", "bpp", "rounds", "items", "without"):
        if getattr(options, name) is not None:
            raise InputError(f"--{name} is for --preset paper")


def train(options: argparse.Namespace, files: list[Path]) -> "Prior":
    config, without = load_config(options.config or "small"), options.without or ()
    changes = {name: False for name in SWITCHES if name in without or "all" in without}
    changes |= {
        name: getattr(options, name) for name in ("rounds", "items") if getattr(options, name) is not None
    }
    config = replace(config, **changes)  # type: ignore[arg-type]
    if options.bpp is None or not 0 < options.bpp < math.inf:
        raise InputError("--preset paper needs the rate to train for, above 0: --bpp B")
    if options.kind not in (None, config.kind):
        raise InputError(
            f"this configuration is for kind {config.kind}, not {options.kind}: choose a --config"
        )
    if options.init:
        raise InputError("--init is for --preset pyramid")

    from tqdm import tqdm

    from rec_dist.codec.paper.training.loop import Round
    from rec_dist.pipelines.train_paper import read_items, train_paper

    items = read_items(files, config, options.seed)
    with tqdm(total=config.rounds, unit="round", mininterval=1) as bar:

        def report(done: Round) -> None:
            figures = f"KL {done.kl_bits_per_position:.3f} bits, MSE {done.mean_squared_error:.2e}"
            bar.set_postfix_str(figures, refresh=False)
            bar.update(done.number - bar.n)

        cluster = options.workers, options.address, options.gpus_per_worker
        checkpoint = Path(f"{options.output}.checkpoint")
        prior = train_paper(items, config, options.bpp, options.seed, *cluster, report, checkpoint)
    checkpoint.unlink(missing_ok=True)
    return prior
