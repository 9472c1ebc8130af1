"""The tables and the figures of ``kodak.py show``."""

import json
from pathlib import Path
from typing import Any

import numpy as np
from kodak import EQUAL_QUALITY, QUALITIES, RATES, RECOMBINER, SWEEPS, VARIANTS
from round_trips import print_table
from scipy.interpolate import PchipInterpolator

from rec_dist.evaluation.metrics import bd_rate

Rows = list[dict[str, Any]]
Curves = dict[str, tuple[Any, Any]]
REFERENCE = "0.1.0"
_PUBLISHED = Path(__file__).with_name("kodak-published.json")


def _grid(rows: Rows, codec: str, field: str) -> np.ndarray:
    """``[image, target]``, with NaN where nothing was measured."""
    ladder = QUALITIES if codec == EQUAL_QUALITY else RATES
    grid = np.full((24, len(ladder)), np.nan)
    for row in rows:
        if row["codec"] == codec:
            grid[int(row["image"]) - 1, ladder.index(row["target"])] = row[field]
    return grid


def _against_reference(rows: Rows, codec: str) -> list[object]:
    """The mean BD-rate of the photos that have all rates, and the mean over all points that were measured."""
    own, reference = ([_grid(rows, name, field) for field in ("bpp", "psnr")] for name in (codec, REFERENCE))
    photos, points = [], []
    for bpp, psnr, their_bpp, their_psnr in zip(*own, *reference, strict=True):
        if (measured := np.isfinite(psnr)).all():
            photos.append(bd_rate(their_bpp, their_psnr, bpp, psnr))
        points += list(
            np.log(bpp[measured]) - PchipInterpolator(their_psnr, np.log(their_bpp))(psnr[measured])
        )
    whole = f"{np.mean(photos):+.1f}% on {len(photos)}" if photos else "–"
    return [codec, whole, f"{np.expm1(np.mean(points)):+.1%} on {len(points)}"]


def _draw(curves: Curves, title: str, path: Path) -> None:
    from matplotlib.figure import Figure

    axes = Figure(figsize=(6.4, 4), layout="constrained").subplots()
    for name, (rates, psnrs) in curves.items():
        shown = (np.array(rates) > 0.05) & (np.array(rates) < 1.3)
        style = "o-" if name.startswith("rec-dist") else ".--"
        axes.plot(np.array(rates)[shown], np.array(psnrs)[shown], style, label=name, markersize=4)
    axes.set(xscale="log", xlabel="bits a pixel, whole file", ylabel="mean RGB PSNR, dB", title=title)
    axes.set_xticks(RATES, [f"{rate:.2f}" for rate in RATES])
    axes.minorticks_off()
    axes.grid(alpha=0.3)
    axes.legend()
    axes.figure.savefig(path, dpi=110)


def _at_equal_quality(rows: Rows, figure: Path | None) -> None:
    """Published curves average the photos at one λ or QP, which reads about 0.4 dB lower than at one rate."""
    ours = [_grid(rows, EQUAL_QUALITY, field).mean(axis=0) for field in ("bpp", "psnr")]
    if np.isfinite(ours).all():
        curves = {name: (own["bpp"], own["psnr"]) for name, own in json.loads(_PUBLISHED.read_text()).items()}
        print_table(
            ["At equal quality, against", "BD-rate"],
            ([name, f"{bd_rate(*curves[name], *ours):+.1f}%"] for name in curves),
        )
        if figure:
            _draw({"rec-dist": (ours[0], ours[1]), **curves}, "Kodak, 24 photos at equal quality", figure)


def show(rows: Rows, figure: Path | None, published_figure: Path | None) -> None:
    curves: Curves = {}
    for name in [*reversed(VARIANTS), REFERENCE, *SWEEPS]:
        if np.isfinite(curve := _grid(rows, name, "psnr").mean(axis=0)).sum() > 1:
            curves[name if name in SWEEPS else f"rec-dist, {name}"] = RATES, curve
    curves["RECOMBINER, published"] = RATES, RECOMBINER
    print_table(
        ["PSNR at bpp", *(f"{rate:.3f}" for rate in RATES), "BD-rate"],
        ([name, *curve[1], f"{bd_rate(RATES, RECOMBINER, *curve):+.1f}%"] for name, curve in curves.items()),
    )
    measured = [name for name in VARIANTS if any(row["codec"] == name for row in rows)]
    heads = [f"Against {REFERENCE}", "BD-rate, mean of photos", "Size, mean of points"]
    print_table(heads, (_against_reference(rows, name) for name in measured))
    _at_equal_quality(rows, published_figure)
    if figure:
        _draw(curves, "Kodak, 24 photos at equal rate", figure)
