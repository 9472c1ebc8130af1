"""Redraws the three panels of the thesis's comparison of samplers, and prints the means behind them.

python benchmarks/samplers_figure.py [--runs 1000] [--output docs/samplers.png]
"""

import argparse
import math
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from rec_dist.sampling import Gaussian, encode_samples, gaussian_with_divergences
from rec_dist.sampling.randomness import normals

COLOURS = {"astar": "#0072B2", "gprs": "#D55E00", "bnb-astar": "#009E73", "bnb-gprs": "#CC79A7"}
INFORMATION_BITS = np.array([0.1, 1, 2, 4, 6, 8, 10, 12])
INFINITY_BITS = np.array([2.8, 5, 10, 15, 20, 25])  # No Gaussian with a KL of 2 bits has a D∞ below 2.7.


def draw(axes: Axes, x: np.ndarray, runs: list[np.ndarray], method: str) -> None:
    low, median, high = np.percentile(runs, [25, 50, 75], axis=1)
    axes.plot(x, median, color=COLOURS[method], label=method)
    axes.plot(x, np.mean(runs, axis=1), color=COLOURS[method], linestyle="--")
    axes.fill_between(x, low, high, color=COLOURS[method], alpha=0.15, linewidth=0)


def show(title: str, values: object) -> None:
    print(f"{title:28}", *(f"{value:9.2f}" for value in np.asarray(values)), flush=True)


def channel_panels(steps: Axes, lengths: Axes, runs: int) -> None:
    """A Gaussian source through additive noise of variance 1, coded under the marginal."""
    bound = INFORMATION_BITS + np.log2(INFORMATION_BITS + 2) + 3
    show("I, bits", INFORMATION_BITS)
    show("I + lb(I + 2) + 3", bound)
    for method in COLOURS:
        codes = []
        for seed, information in enumerate(INFORMATION_BITS):
            draws = math.sqrt(4**information - 1) * normals(seed, 0, runs)
            targets, marginal = [Gaussian(draw, 1) for draw in draws], Gaussian(0, 2**information)
            codes.append(encode_samples(targets, marginal, method, seed, information_bits=information))
        draw(steps, INFORMATION_BITS, [code.sample_steps for code in codes], method)
        draw(
            lengths,
            INFORMATION_BITS,
            [code.sample_bits - i for code, i in zip(codes, INFORMATION_BITS, strict=True)],
            method,
        )
        show(f"{method}, steps", [code.steps / runs for code in codes])
        show(f"{method}, bits written", [8 * len(code.data) / runs for code in codes])
    lengths.plot(INFORMATION_BITS, bound - INFORMATION_BITS, "k:", label="lb(I + 2) + 3")
    steps.set(title="(A) Runtime", xlabel="mutual information I, bits", ylabel="steps", yscale="log")
    lengths.set(title="(B) Code length", xlabel="mutual information I, bits", ylabel="bits above I")


def one_shot_panel(axes: Axes, runs: int) -> None:
    show("D∞ at a KL of 2, bits", INFINITY_BITS)
    targets = [gaussian_with_divergences(2, bits) for bits in INFINITY_BITS]
    for method in ("bnb-astar", "bnb-gprs"):
        steps = [encode_samples([target] * runs, Gaussian(0, 1), method).sample_steps for target in targets]
        draw(axes, INFINITY_BITS, steps, method)
        show(f"{method}, steps", np.mean(steps, axis=1))
    axes.set(title="(C) Runtime at a KL of 2 bits", xlabel="D∞, bits", ylabel="steps")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--runs", type=int, default=1000)
    parser.add_argument("--output", type=Path, default=Path(__file__).parents[1] / "docs" / "samplers.png")
    arguments = parser.parse_args()
    figure = Figure(figsize=(12, 4), layout="constrained")
    steps, lengths, one_shot = figure.subplots(1, 3)
    channel_panels(steps, lengths, arguments.runs)
    one_shot_panel(one_shot, arguments.runs)
    figure.legend(*lengths.get_legend_handles_labels(), loc="outside upper center", ncols=5, frameon=False)
    figure.savefig(arguments.output, dpi=90)


if __name__ == "__main__":
    main()
