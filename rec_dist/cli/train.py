"""``rec-dist train``."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rec_dist.cli import train_paper
from rec_dist.cli.options import add_cluster_options
from rec_dist.errors import InputError
from rec_dist.kinds import KINDS

if TYPE_CHECKING:
    from rec_dist.prior import Prior


def add_parser(commands: Any) -> None:
    parser = commands.add_parser("train", help="fit a prior to your own data", description="Fit a prior.")
    parser.add_argument("data", nargs="+", type=Path, metavar="DATA", help="files or folders")
    parser.add_argument("-o", "--output", required=True, type=Path, metavar="PRIOR")
    parser.add_argument("--preset", choices=("pyramid", "paper"), default="pyramid")
    parser.add_argument("--kind", choices=tuple(KINDS), help="default: that of the first file")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--overwrite", action="store_true", help="replace an existing prior")
    own = parser.add_argument_group("pyramid preset", "The same command resumes from PRIOR.checkpoint.")
    own.add_argument("--steps", type=int, default=10000, help="default: %(default)s")
    own.add_argument("--learning-rate", type=float, default=6e-3, metavar="R", help="default: %(default)s")
    own.add_argument("--batches", type=int, metavar="N", help="batches in a step (default: --workers, or 1)")
    own.add_argument("--init", type=Path, metavar="PRIOR", help="start from this prior's networks")
    own.add_argument(
        "--weight-tiles",
        type=int,
        default=256,
        metavar="N",
        help="crops from which to learn the weight latents; 0 for none (default: %(default)s)",
    )
    train_paper.add_arguments(parser)
    add_cluster_options(parser)
    parser.set_defaults(run=_run)


def _run(options: argparse.Namespace) -> int:
    from rec_dist.pipelines.train_pyramid import find_files
    from rec_dist.storage.priors import write_prior

    if options.output.is_dir() or (options.output.exists() and not options.overwrite):
        raise InputError(
            f"{options.output}: exists; name another file, or pass --overwrite to replace a prior"
        )
    files = find_files(options.data)
    if not files:
        raise InputError(f"{options.data[0]}: holds no media to train on")
    checkpoint = Path(f"{options.output}.checkpoint")
    if options.preset == "paper":
        write_prior(options.output, prior := train_paper.train(options, files))
    else:
        train_paper.refuse_arguments(options)
        write_prior(options.output, prior := _pyramid(options, files, checkpoint))
        checkpoint.unlink(missing_ok=True)
    print(f"{options.output}: {prior.kind} prior {prior.digest[:8]}, {options.output.stat().st_size:,} bytes")
    return 0


def _pyramid(options: argparse.Namespace, files: list[Path], checkpoint: Path) -> "Prior":
    from tqdm import tqdm

    from rec_dist.media.sources import open_source
    from rec_dist.pipelines.train_pyramid import Schedule, train_pyramid
    from rec_dist.storage.priors import read_prior

    batches = options.batches if options.batches is not None else max(options.workers or 1, 1)
    if min(options.steps, batches) < 1 or min(options.weight_tiles, options.seed) < 0:
        raise InputError("--steps and --batches must be at least 1, and --weight-tiles and --seed at least 0")
    if not 0 < options.learning_rate < 1:
        raise InputError(f"--learning-rate must be between 0 and 1, not {options.learning_rate}")
    with open_source(files[0], options.kind) as source:
        kind = options.kind or source.signal.kind
    schedule = Schedule(options.steps, options.learning_rate, batches, options.seed)
    with tqdm(total=options.steps, unit="step", mininterval=1, smoothing=0.02) as bar:
        costs: list[float] = []

        def report(step: int, cost: float) -> None:
            if not costs:
                bar.reset()
                bar.n = bar.last_print_n = bar.initial = step - 1
            costs.append(cost)
            bar.set_postfix_str(f"cost {sum(costs[-200:]) / len(costs[-200:]):.4f} nats", refresh=False)
            bar.update()

        initial = read_prior(options.init) if options.init else None
        cluster = options.workers, options.address, options.gpus_per_worker
        return train_pyramid(
            files, kind, schedule, checkpoint, initial, options.weight_tiles, *cluster, report
        )
