"""The tables and the figure of ``kodak.py show``."""

from pathlib import Path
from typing import Any

import numpy as np
from kodak import RATES, RECOMBINER, SWEEPS, VARIANTS
from round_trips import print_table
from scipy.interpolate import PchipInterpolator

from rec_dist.evaluation.metrics import bd_rate

Rows = list[dict[str, Any]]


def _grid(rows: Rows, codec: str, field: str) -> np.ndarray:
    """``[image, rate]``, with NaN where nothing was measured."""
    grid = np.full((24, len(RATES)), np.nan)
    for row in rows:
        if row["codec"] == codec:
            grid[int(row["image"]) - 1, RATES.index(row["target_bpp"])] = row[field]
    return grid


def _against_default(rows: Rows, codec: str) -> tuple[np.ndarray, np.ndarray]:
    """At each measured point, the log of its rate over what default effort needs for the same PSNR."""
    own, default = _grid(rows, codec, "psnr"), _grid(rows, "default", "psnr")
    measured = np.isfinite(own) & np.isfinite(default).all(axis=1, keepdims=True)
    ratios = [
        np.log(RATES[rate]) - PchipInterpolator(default[image], np.log(RATES))(own[image, rate])
        for image, rate in np.argwhere(measured)
    ]
    return np.array(ratios), measured


def _draw(curves: dict[str, np.ndarray], path: Path) -> None:
    from matplotlib.figure import Figure

    axes = Figure(figsize=(6.4, 4), layout="constrained").subplots()
    for name, curve in curves.items():
        ours = name in VARIANTS
        axes.plot(
            RATES, curve, "o-" if ours else ".--", label=f"rec-dist, {name}" if ours else name, markersize=4
        )
    axes.set(
        xscale="log", xlabel="bits a pixel, whole file", ylabel="mean RGB PSNR, dB", title="Kodak, 24 photos"
    )
    axes.set_xticks(RATES, [f"{rate:.2f}" for rate in RATES])
    axes.minorticks_off()
    axes.grid(alpha=0.3)
    axes.legend()
    axes.figure.savefig(path, dpi=110)


def show(rows: Rows, figure: Path | None) -> None:
    curves = {name: _grid(rows, name, "psnr").mean(axis=0) for name in [*reversed(VARIANTS), *SWEEPS]}
    curves = {name: curve for name, curve in curves.items() if np.isfinite(curve).sum() > 1}
    curves["RECOMBINER, published"] = np.array(RECOMBINER)
    print_table(
        ["PSNR at bpp", *(f"{rate:.3f}" for rate in RATES), "BD-rate"],
        (
            [name, *curve, f"{bd_rate(RATES, RECOMBINER, RATES, curve):+.1f}%"]
            for name, curve in curves.items()
        ),
    )

    def times(name: str) -> list[Any]:
        avif, own = _grid(rows, "avif", "encode_seconds"), [row for row in rows if row["codec"] == name]
        unit = np.mean([avif[int(row["image"]) - 1, RATES.index(row["target_bpp"])] for row in own])
        encode, decode = (np.mean([row[f"{part}_seconds"] for row in own]) for part in ("encode", "decode"))
        used = [row["bpp"] / row["target_bpp"] for row in own]
        cores = "/".join(f"{count:.0f}" for count in sorted({row["cores"] for row in own}))
        return [
            name,
            cores,
            encode,
            encode / unit,
            decode,
            decode / unit,
            f"{min(used):.2%} to {max(used):.2%}",
        ]

    names = [
        name for name in ("avif", "fast", "default", "best") if any(row["codec"] == name for row in rows)
    ]
    print_table(["", "Cores", "Encode, s", "× AVIF", "Decode, s", "× AVIF", "Target used"], map(times, names))

    compared = {name: _against_default(rows, name) for name in VARIANTS}
    smallest = min((points for _, points in compared.values() if points.any()), key=np.sum, default=None)
    for name, (ratios, points) in compared.items():
        if points.any():
            common = ratios[smallest[points]] if smallest is not None else ratios
            print(
                f"{name}: {np.expm1(ratios.mean()):+.1%} bytes against default on its {len(ratios)} points,"
                f" {np.expm1(common.mean()):+.1%} on the {len(common)} that all variants share"
            )
    if figure:
        _draw(curves, figure)
