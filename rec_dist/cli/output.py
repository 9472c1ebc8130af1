"""What the commands print: results on standard output, and notes and errors on standard error."""

import argparse
import json
import math
import sys
import time
import traceback
from collections.abc import Callable, Iterable, Mapping
from dataclasses import fields
from typing import Any

from rec_dist.kinds import KINDS


def printable(text: object) -> str:
    """On one line, and without control characters, which a file's name could use to drive the terminal."""
    if (line := str(text)).isprintable():
        return line
    return "".join(
        letter if letter.isprintable() else letter.encode("unicode_escape").decode() for letter in line
    )


def say(text: object, to_errors: bool = False) -> None:
    stream = sys.stderr if to_errors else sys.stdout
    if "tqdm" in sys.modules:  # It moves a progress bar out of the way.
        sys.modules["tqdm"].tqdm.write(printable(text), file=stream)
    else:
        print(printable(text), file=stream)
    stream.flush()


def complain(text: object) -> None:
    say(f"rec-dist: {text}", to_errors=True)


def print_json(document: object) -> None:
    print(json.dumps(_plain(document), indent=2))


def _plain(value: Any) -> Any:
    """JSON has no infinity, so the PSNR of an exact copy is null."""
    if isinstance(value, Mapping):
        return {key: _plain(part) for key, part in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(part) for part in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, int | str) else str(value)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def measures(item: Mapping[str, Any]) -> str:
    """An item's shape, size, rate and quality."""
    if item["name"].rpartition("/")[2] == ".dataset":
        return f"the dataset's structure and attributes, {item['bytes']:,} bytes"
    unit = KINDS[item["kind"]].rate_unit
    rate = f"{item['bpp']:.3f} {unit}"
    if item["kbps"] is not None:
        rate = f"{item['kbps']:.2f} kbps" + (f", {rate}" if item["kind"] == "video" else "")
    quality = "exact" if item["psnr"] == math.inf else f"{item['psnr']:.2f} dB"
    if item.get("rmsd") is not None:
        quality = f"RMSD {item['rmsd']:.3f} Å"
    return f"{item['kind']} {'×'.join(map(str, item['shape']))}, {item['bytes']:,} bytes, {rate}, {quality}"


def follow(
    results: Iterable[Any], options: argparse.Namespace, line: Callable[[dict[str, Any]], str]
) -> dict[str, Any]:
    """Print each ``ItemResult`` as it comes, and return the totals. Only ``--json`` keeps the items."""
    started = time.monotonic()
    totals: dict[str, Any] = {"done": 0, "failed": 0, "bytes": 0, "items": []}
    for result in results:
        item = {field.name: getattr(result, field.name) for field in fields(result)}
        totals["failed" if result.error else "done"] += 1
        totals["bytes"] += result.bytes
        if options.json:
            totals["items"].append(item)
        if result.error:
            if options.debug:
                traceback.print_exception(result.error)
            complain(result.error)
        elif not options.quiet:
            for note in result.notes:
                say(f"{result.name}: {note}", to_errors=True)
            if not options.json:
                say(f"{result.name}: {line(item)}")
    return {**totals, "seconds": round(time.monotonic() - started, 3)}
