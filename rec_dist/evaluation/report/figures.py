"""The pictures, plots and sounds of a report, as bytes. No text of the user's is drawn into any of them."""

import io
import math
from dataclasses import dataclass
from itertools import cycle

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter
from PIL import Image

from rec_dist.evaluation.metrics import errors, frontier
from rec_dist.evaluation.report.study import Excerpt, Study, Trial
from rec_dist.records import LEVELS

_OURS = "#c2410c"
_OTHERS = (("#2563eb", "s"), ("#0f766e", "^"), ("#6b7280", "D"), ("#7e22ce", "v"), ("#60a5fa", "P"))
_HEAT = "magma"
_SPECTRUM_RANGE_DB = 90  # About the range of 16-bit sound.
_LONGEST_BOND_ANGSTROM = 4.5  # Consecutive Cα atoms lie 3.8 apart.
_BRIGHTEST_QUANTILE = 0.999  # A few outliers would leave the rest of an error's picture black.


@dataclass(frozen=True)
class Panel:
    caption: str
    media_type: str
    content: bytes


def rmsd_of(psnr: float | np.ndarray, peak: float) -> float | np.ndarray:
    """A protein's RMSD, which adds up three coordinates' errors."""
    return math.sqrt(3) * peak * 10 ** (-psnr / 20)


def curves(study: Study, metric: str) -> Panel:
    excerpt = study.excerpt
    figure, axes = _plot(6.4, 4.2)
    protein = excerpt.signal.kind == "protein"
    lines = zip(study.curves[metric].items(), cycle([(_OURS, "o"), *_OTHERS]))
    for order, ((name, curve), (colour, marker)) in enumerate(lines):
        rates, scores = frontier(*curve)
        heights = rmsd_of(scores, excerpt.signal.peak) if protein else scores
        width = 1.2 if order else 2.4
        axes.plot(rates, heights, marker=marker, ms=4, color=colour, label=name, lw=width, zorder=9 - order)
    axes.set(xlabel=excerpt.rate_unit, ylabel="RMSD, Å" if protein else metric + ", dB" * (metric == "PSNR"))
    if any(np.size(line.get_xdata()) for line in axes.lines):  # Exact copies have no place on the plot.
        axes.set(**{"yscale" if protein else "xscale": "log"})
        logarithmic = axes.yaxis if protein else axes.xaxis
        logarithmic.set_major_locator(LogLocator(subs=(1, 2, 5)))
        logarithmic.set_major_formatter(StrMethodFormatter("{x:g}"))
        logarithmic.set_minor_formatter(NullFormatter())
    axes.grid(alpha=0.25)
    axes.legend(frameon=False)
    return _drawn("Rate and distortion" if metric == "PSNR" else f"Rate and {metric}", figure, "svg")


def views(excerpt: Excerpt, samples: np.ndarray, caption: str) -> list[Panel]:
    """The original or a decoded copy, always on the original's scale."""
    signal = excerpt.signal
    if excerpt.sample_rate:
        return [_spectrogram(excerpt, samples, caption), _sound(samples, excerpt.sample_rate, caption)]
    if signal.kind == "protein":
        figure, axes = _plot(4.2, 4.2)
        axes.plot(*_projected(excerpt.samples, samples).T, color=_OURS, lw=1)
        axes.set(aspect="equal", xlabel="Å")
        return [_drawn(caption, figure)]
    if samples.squeeze().ndim < 2 and signal.kind == "array":
        return [_line(caption, samples.ravel(), "index")]
    plane, where = _plane(excerpt, samples)
    finite = excerpt.samples[np.isfinite(excerpt.samples)]
    from_zero = signal.kind != "array" and (samples.dtype.kind == "u" or signal.peak == 1)
    low = 0 if from_zero or not finite.size else float(finite.min())
    shades = np.nan_to_num((plane.astype(float) - low) / signal.peak).clip(0, 1)
    return [_picture(caption + where, np.rint(255 * shades).astype(np.uint8))]


def error_view(excerpt: Excerpt, decoded: np.ndarray) -> Panel:
    error = errors(excerpt.samples, decoded)
    if excerpt.sample_rate:
        return _spectrogram(excerpt, error, "Error")
    if excerpt.signal.kind == "protein":
        return _line("Distance from the original, Å", np.linalg.norm(error, axis=1), "atom")
    if error.squeeze().ndim < 2 and excerpt.signal.kind == "array":
        return _line("Error", error.ravel(), "index")
    plane, where = _plane(excerpt, error)
    size = np.abs(plane).max(axis=2)
    top = float(np.quantile(size, _BRIGHTEST_QUANTILE)) or float(size.max()) or 1.0
    heat = matplotlib.colormaps[_HEAT].resampled(32)(size / top, bytes=True)[..., :3]
    return _picture(f"Error{where}: black is 0, white {top:.3g} or more", heat)


def bit_maps(trial: Trial) -> list[Panel]:
    """By patch for an image, and else by tile if there are several."""
    if trial.patch_bits is None:
        if len(trial.tile_bytes) == 1:
            return []
        figure, axes = _plot(12, 2.6)
        below = np.zeros(len(trial.tile_bytes))
        for level in reversed(range(LEVELS)):
            above = below + 8 * trial.tile_bytes[:, level].sum(axis=1)
            axes.stairs(above, baseline=below, fill=True, label=f"level {level}")
            below = above
        axes.set(xlabel="tile", ylabel="bits")
        figure.legend(frameon=False, loc="outside right center")
        return [_drawn("Bits in each tile", figure)]
    maps = {"All levels": trial.patch_bits.sum(axis=0)}
    maps |= {f"Level {level}": trial.patch_bits[level] for level in reversed(range(LEVELS))}
    rows, columns = trial.patch_bits.shape[1:]
    figure = Figure((12, 2 * np.clip(3.2 * rows / columns, 1, 3.6) + 0.8), layout="constrained")
    for place, (title, bits) in enumerate(maps.items(), 1):
        axes = figure.add_subplot(2, 3, place, xticks=[], yticks=[], title=f"{title}: {bits.sum():,.0f} bits")
        figure.colorbar(
            axes.imshow(bits, _HEAT, vmin=0, vmax=bits.max() or 1, interpolation="nearest"), shrink=0.8
        )
    return [_drawn("Bits in each patch of 16×16 pixels. Level 0 is the finest.", figure)]


def _plane(excerpt: Excerpt, samples: np.ndarray) -> tuple[np.ndarray, str]:
    """``[height, width, channels]`` to look at, and words for where it lies."""
    if excerpt.signal.kind == "image":
        return samples, ""
    if excerpt.signal.kind == "video":
        return samples[len(samples) // 2], f", frame {len(samples) // 2}"
    shown = np.argsort(samples.shape, kind="stable")[-2:]
    index = tuple(slice(None) if axis in shown else size // 2 for axis, size in enumerate(samples.shape))
    where = ", ".join(":" if isinstance(part, slice) else str(part) for part in index)
    return samples[index][..., None], f", slice [{where}]" * (samples.ndim > 2)


def _projected(original: np.ndarray, coordinates: np.ndarray) -> np.ndarray:
    """On the original's two widest axes, with the line lifted at each break in the chain."""
    centre = original.mean(axis=0)
    directions = np.linalg.eigh((original - centre).T @ (original - centre))[1][:, :0:-1]
    breaks = np.flatnonzero(np.linalg.norm(np.diff(original, axis=0), axis=1) > _LONGEST_BOND_ANGSTROM) + 1
    return np.insert((coordinates - centre) @ directions, breaks, np.nan, axis=0)


def _spectrogram(excerpt: Excerpt, samples: np.ndarray, caption: str) -> Panel:
    def decibels(sound: np.ndarray) -> np.ndarray:
        padded = np.pad(np.nan_to_num(sound[:, 0], posinf=0, neginf=0), 256)
        windows = np.lib.stride_tricks.sliding_window_view(padded, 512)[:: max(len(padded) // 800, 64)]
        return 20 * np.log10(np.abs(np.fft.rfft(windows * np.hanning(512))).T + 1e-12)

    top, rate = decibels(excerpt.samples).max(), excerpt.sample_rate or 1
    figure, axes = _plot(4.8, 3.2)
    extent = (0, len(samples) / rate, 0, rate / 2000)
    scale = matplotlib.colors.Normalize(top - _SPECTRUM_RANGE_DB, top)
    axes.imshow(decibels(samples), _HEAT, scale, aspect="auto", origin="lower", extent=extent)
    axes.set(xlabel="seconds", ylabel="kHz")
    return _drawn(f"{caption}: spectrum of the first channel, over {_SPECTRUM_RANGE_DB} dB", figure)


def _sound(samples: np.ndarray, rate: int, caption: str) -> Panel:
    import soundfile

    file = io.BytesIO()
    soundfile.write(file, np.nan_to_num(samples[:, :2]).clip(-1, 1), rate, "PCM_16", format="WAV")
    return Panel(caption, "audio/wav", file.getvalue())


def _line(caption: str, values: np.ndarray, label: str) -> Panel:
    figure, axes = _plot(4.2, 4.2)
    axes.plot(values, color=_OURS, lw=0.7)
    axes.set(xlabel=label)
    return _drawn(caption, figure)


def _picture(caption: str, pixels: np.ndarray) -> Panel:
    """Lossless, so that what is seen is what was decoded."""
    file, image = io.BytesIO(), Image.fromarray(pixels[..., 0] if pixels.shape[2] == 1 else pixels)
    name = "webp" if max(image.size) < 2**14 else "png"
    image.save(file, name, lossless=True, method=1, quality=25)
    return Panel(caption, f"image/{name}", file.getvalue())


def _plot(width: float, height: float) -> tuple[Figure, Axes]:
    figure = Figure((width, height), layout="constrained")
    axes = figure.add_subplot()
    axes.spines[["top", "right"]].set_visible(False)
    return figure, axes


def _drawn(caption: str, figure: Figure, name: str = "png") -> Panel:
    file = io.BytesIO()
    figure.savefig(file, format=name, dpi=100)
    return Panel(caption, "image/svg+xml" if name == "svg" else "image/png", file.getvalue())
