"""The HTML of a report. It has no script and refers to nothing outside itself."""

import base64
import html
import math
from collections.abc import Iterable, Sequence

import numpy as np

from rec_dist.evaluation.metrics import bd_rate, errors
from rec_dist.evaluation.report import figures
from rec_dist.evaluation.report.study import OURS, Study, Trial
from rec_dist.records import LEVELS, PARTS

MAX_TABS = 12

_TAB_RULES = ",".join(
    f".tabs > input:nth-of-type({tab}):checked ~ .trial:nth-of-type({tab})" for tab in range(1, MAX_TABS + 1)
)
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1f2937; background: #fff; max-width: 1500px;
  margin: 2rem auto; padding: 0 1.5rem }
h2 { border-top: 1px solid #d1d5db; padding-top: 1.5rem; margin: 2.5rem 0 0; overflow-wrap: anywhere }
figure { margin: 0 0 .5rem }
figcaption, .quiet { color: #6b7280 }
img { max-width: 100%; display: block }
audio { width: 100% }
table { border-collapse: collapse; margin: 1rem 0; font-variant-numeric: tabular-nums }
th, td { padding: .2rem .7rem; text-align: right; border-bottom: 1px solid #e5e7eb }
th:first-child, td:first-child { text-align: left; padding-left: 0 }
.failure { color: #b91c1c }
.row { display: flex; flex-wrap: wrap; gap: 0 2.5rem; align-items: flex-start }
.tabs > input { position: absolute; opacity: 0 }
.tabs > label { display: inline-block; padding: .3rem .9rem; margin: 0 .3rem .8rem 0; cursor: pointer;
  border: 1px solid #d1d5db; border-radius: .4rem }
.tabs > input:checked + label { background: #c2410c; border-color: #c2410c; color: #fff }
.tabs > input:focus-visible + label { outline: 2px solid #2563eb }
.column { float: left; width: 32.3%; margin-right: 1% }
.column img { width: 100%; max-height: 85vh; object-fit: contain;
  background: repeating-conic-gradient(#e5e7eb 0 25%, #fff 0 50%) 0 0 / 16px 16px content-box }
.small .column img { image-rendering: pixelated }
.bits { clear: both; padding-top: .5rem }
.trial { display: none }
"""

HEAD = f"""<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width">
<meta http-equiv="Content-Security-Policy"
  content="default-src 'none'; img-src data:; media-src data:; style-src 'unsafe-inline'">
<title>rec-dist report</title>
<style>{_STYLE}{_TAB_RULES} {{ display: block }}</style>
<h1>rec-dist report</h1>
<p class="quiet">Each rate is of a whole file of the samples alone, without profiles, tags, residue names or
sound tracks. Each error is of what that file decodes to. BD-rate is the mean change in size at equal quality,
where both curves reach; below zero, rec-dist is the smaller.</p>
"""


def failure_section(name: str, message: str) -> str:
    return f'<section><h2>{html.escape(name)}</h2><p class="failure">{html.escape(message)}</p></section>\n'


def item_section(number: int, name: str, study: Study) -> str:
    signal = study.excerpt.signal
    summary = f"{signal.kind}, {'×'.join(map(str, signal.shape))}, {signal.dtype}"
    notes = "".join(f"<li>{html.escape(note)}</li>" for note in study.notes)
    return (
        f'<section><h2>{html.escape(name)}</h2><p class="quiet">{summary}</p><ul class="quiet">{notes}</ul>'
        f'<div class="row">{_panels(figures.curves(study, metric) for metric in study.curves)}'
        f"<div>{_trial_table(study)}{_comparison_table(study)}</div></div>{_tabs(number, study)}</section>\n"
    )


def _tabs(number: int, study: Study) -> str:
    """The original stands once, and the chosen trial flows in beside it."""
    excerpt = study.excerpt
    buttons = trials = ""
    for index, trial in enumerate(study.trials):
        name, checked = f"item{number}", " checked" * (index == len(study.trials) // 2)
        buttons += f'<input type="radio" name="{name}" id="{name}-{index}"{checked}>'
        buttons += f'<label for="{name}-{index}">{_label(trial)}</label>'
        decoded = _panels(figures.views(excerpt, trial.decoded, "Decoded"))
        error = _panels([figures.error_view(excerpt, trial.decoded)])
        trials += (
            f'<div class="trial"><div class="column">{decoded}</div><div class="column">{error}</div>'
            f'<div class="bits"><h3>Where the bits went</h3>{_panels(figures.bit_maps(trial))}'
            f"{_level_table(trial)}</div></div>"
        )
    original = f'<aside class="column">{_panels(figures.views(excerpt, excerpt.samples, "Original"))}</aside>'
    small = " small" * (excerpt.signal.kind in ("image", "video") and excerpt.signal.shape[-2] < 400)
    return f'<div class="tabs{small}">{buttons}<br>{original}{trials}</div>'


def _label(trial: Trial) -> str:
    return "The prior’s rate" if trial.quality is None else f"Quality {trial.quality:g}"


def _trial_table(study: Study) -> str:
    excerpt, protein = study.excerpt, study.excerpt.signal.kind == "protein"
    rows = []
    others = {metric: curves[OURS][1] for metric, curves in study.curves.items() if metric != "PSNR"}
    for index, trial in enumerate(study.trials):
        quality = (
            f"{figures.rmsd_of(trial.psnr, excerpt.signal.peak):.3f}" if protein else f"{trial.psnr:.2f}"
        )
        largest = np.abs(errors(excerpt.samples, trial.decoded)).max()
        rate = f"{excerpt.rate(trial.size):.3f}"
        scores = [quality if largest else "exact", *(f"{own[index]:.1f}" for own in others.values())]
        rows.append([_label(trial), f"{trial.size:,}", rate, *scores, f"{largest:.4g}"])
    return _table(
        ["", "bytes", excerpt.rate_unit, "RMSD, Å" if protein else "PSNR, dB", *others, "largest error"], rows
    )


def _comparison_table(study: Study) -> str:
    def cell(name: str, metric: str) -> str:
        change = bd_rate(*study.curves[metric][name], *study.curves[metric][OURS])
        return "no overlap" if math.isnan(change) else f"{change:+.1f}%"

    names = [name for name in study.curves["PSNR"] if name != OURS]
    rows = [[name, *(cell(name, metric) for metric in study.curves)] for name in names]
    return _table(["Against", *(f"BD-rate in {metric}" for metric in study.curves)], rows)


def _level_table(trial: Trial) -> str:
    sizes = trial.tile_bytes.sum(axis=0)
    used = np.flatnonzero(sizes.any(axis=0))

    def row(label: str, parts: Iterable[str], total: int) -> list[str]:
        return [label, *parts, f"{total:,}", f"{total / trial.size:.1%}"]

    rows = [
        row(f"Level {level}", (f"{size:,}" for size in sizes[level, used]), sizes[level].sum())
        for level in reversed(range(LEVELS))
        if sizes[level].any()
    ]
    rows.append(row("Header, lengths and checksums", [""] * len(used), trial.size - sizes.sum()))
    return _table(["Bytes", *(PARTS[part] for part in used), "all", "share"], rows)


def _table(heads: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    def line(tag: str, cells: Sequence[str]) -> str:
        return f"<tr>{''.join(f'<{tag}>{html.escape(cell)}</{tag}>' for cell in cells)}</tr>"

    return f"<table>{line('th', heads)}{''.join(line('td', row) for row in rows)}</table>"


def _panels(panels: Iterable[figures.Panel]) -> str:
    parts = []
    for panel in panels:
        address = f"data:{panel.media_type};base64,{base64.b64encode(panel.content).decode()}"
        caption = html.escape(panel.caption)
        if panel.media_type.startswith("audio"):
            parts.append(f'<audio controls aria-label="{caption}" src="{address}"></audio>')
        else:
            parts.append(
                f'<figure><img alt="{caption}" src="{address}"><figcaption>{caption}</figcaption></figure>'
            )
    return "".join(parts)
