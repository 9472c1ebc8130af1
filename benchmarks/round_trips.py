"""What the audio, protein and array benchmarks share: real files, decoded by another process."""

import argparse
import subprocess
import sys
import tempfile
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

import rec_dist
from rec_dist.evaluation.baselines.usual import Coded

_DECODER = """
import pathlib, sys, numpy, rec_dist
for path in pathlib.Path(sys.argv[1]).glob("*.rec"):
    numpy.save(path.with_suffix(".npy"), rec_dist.decode(path.read_bytes(), prior=sys.argv[2] or None))
"""


def argument_parser(description: str | None, folder: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("folder", type=Path, help=folder)
    parser.add_argument("--effort", default="default", choices=("fast", "default", "best"))
    parser.add_argument("--prior", help="in place of the shipped one")
    return parser


def round_trips(item: Any, targets: Iterable[dict[str, Any]], options: argparse.Namespace) -> list[Coded]:
    """The size of the whole ``.rec`` file for each target, and what a separate process decodes from it."""
    with tempfile.TemporaryDirectory() as folder:
        paths = []
        for number, target in enumerate(targets):
            paths.append(Path(folder, f"{number}.rec"))
            paths[-1].write_bytes(rec_dist.encode(item, effort=options.effort, prior=options.prior, **target))
        subprocess.run([sys.executable, "-c", _DECODER, folder, options.prior or ""], check=True)
        return [Coded(path.stat().st_size, np.load(path.with_suffix(".npy"))) for path in paths]


def print_table(heads: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """In Markdown, a row as soon as it is measured."""
    print(f"\n| {' | '.join(heads)} |\n|{' --- |' * len(heads)}")
    for row in rows:
        cells = (cell if isinstance(cell, str) else "–" if cell != cell else f"{cell:.2f}" for cell in row)
        print(f"| {' | '.join(cells)} |", flush=True)
