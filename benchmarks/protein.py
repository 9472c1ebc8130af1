"""Bits for each Cα atom at RECOMBINER's published RMSDs, beside plain delta quantisation."""

import argparse
from pathlib import Path

import numpy as np
from round_trips import argument_parser, print_table, round_trips

import rec_dist
from rec_dist.evaluation.baselines.usual import delta_quantisation
from rec_dist.evaluation.metrics import rmsd
from rec_dist.media.base import full_region
from rec_dist.media.sources import open_source

RMSDS = (0.924, 0.139, 0.051)
PUBLISHED_BITS = (11.17, 35.17, 83.83)
"""arXiv 2309.17182, on its own test set of 96-atom fragments."""


def measure(path: Path, options: argparse.Namespace) -> tuple[int, dict[str, list[float]]]:
    """The number of atoms, and rows that hold sums over them."""
    with open_source(path) as source:
        coordinates = source.read(full_region(source.signal.shape))
        b_factors = len(source.metadata.blobs.get("b_factors", b""))
    # As a bare array the file has its header and checksum, but no residues.
    ours = round_trips(coordinates, ({"rmsd": target, "kind": "protein"} for target in RMSDS), options)
    plain = [delta_quantisation(coordinates, target) for target in RMSDS]
    whole = len(
        rec_dist.encode(path, rmsd=RMSDS[1], effort=options.effort, prior=options.prior, metadata="none")
    )
    rows: dict[str, list[float]] = {}
    for name, results in (("rec-dist", ours), ("Delta quantisation", plain)):
        rows[name] = [8 * coded.size for coded in results]
        rows[f"{name}, mÅ reached"] = [
            1000 * len(coordinates) * rmsd(coordinates, each.decoded) for each in results
        ]
    rows["Sequence, chains and numbering"] = [8 * (whole - ours[1].size)] * len(RMSDS)
    rows["B-factors"] = [8 * b_factors] * len(RMSDS)
    return len(coordinates), rows


def main(options: argparse.Namespace) -> None:
    atoms, tables = zip(*(measure(path, options) for path in sorted(options.folder.iterdir())), strict=True)
    rows = [[name, *np.sum([table[name] for table in tables], axis=0) / sum(atoms)] for name in tables[0]]
    each = np.mean(
        [np.divide(table["rec-dist"], count) for count, table in zip(atoms, tables, strict=True)], 0
    )
    print_table(
        [f"Bits an atom, {sum(atoms):,} atoms", *(f"{target} Å" for target in RMSDS)],
        [["RECOMBINER, published", *PUBLISHED_BITS], *rows, ["rec-dist, mean over structures", *each]],
    )


if __name__ == "__main__":
    main(argument_parser(__doc__, "holds PDB and mmCIF files").parse_args())
