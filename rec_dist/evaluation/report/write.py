"""Write one self-contained page that shows how well some inputs compress."""

import os
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from rec_dist.errors import InputError, RecDistError, attempt, naming
from rec_dist.evaluation.report import page as report_page
from rec_dist.evaluation.report.study import study, take_excerpt
from rec_dist.jobs.recipe import Recipe
from rec_dist.media.base import replacing
from rec_dist.pipelines.inputs import Entry, Inputs
from rec_dist.pipelines.progress import Progress

QUALITIES = (20.0, 40.0, 60.0, 80.0)
_READING_OPTIONS = ("kind", "frames", "sample_rate")


def write_report(
    inputs: Any,
    output: str | os.PathLike[str],
    qualities: Sequence[float] | None = None,
    progress: bool = False,
    **options: Any,
) -> list[RecDistError]:
    """Code an excerpt of each input at each quality, and return the errors of those that failed.

    ``options`` are those of ``encode``, without a target. If every input fails, the first error is raised
    and nothing is written.
    """
    path, recipe = Path(output), Recipe.of(**options)
    if path.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{path}: a report's name must end in .html")
    chosen: Sequence[float | None] = sorted(set(qualities or QUALITIES))
    if recipe.preset == "paper" and not qualities:
        chosen = [None]  # Its prior has one rate.
    if len(chosen) > report_page.MAX_TABS:
        raise InputError(f"a report takes at most {report_page.MAX_TABS} qualities")
    for quality in chosen:
        Recipe.of(quality=quality)
    coding = {name: value for name, value in options.items() if name not in _READING_OPTIONS}
    coding["prior"] = recipe.prior

    def section(number: int, entry: Entry) -> str:
        if isinstance(entry.origin, RecDistError):
            raise entry.origin
        with ExitStack() as stack:
            excerpt = take_excerpt(entry.origin.open(recipe, stack), entry.name)
        with naming(entry.name):
            return report_page.item_section(number, entry.name, study(excerpt, chosen, coding))

    entries, failures, written = Inputs(inputs, recipe.kind == "video"), [], 0
    with (
        replacing(path) as temporary,
        temporary.open("w", encoding="utf-8", errors="replace") as page,
        Progress(progress, "report", entries.count()) as shown,
    ):
        page.write(report_page.HEAD)
        for number, entry in enumerate(entries):
            result = attempt(entry.name, section, number, entry)
            if isinstance(result, RecDistError):
                failures.append(result)
                page.write(report_page.failure_section(entry.name, str(result)))
            else:
                written += 1
                page.write(result)
            shown.advance(1)
        if not written:
            raise failures[0] if failures else InputError("there are no inputs to report on")
        if entries.passed_over:
            shown.note(f"passed over {entries.passed_over:,} hidden or other files")
    return failures
