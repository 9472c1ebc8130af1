"""``rec-dist info``."""

import argparse
from typing import Any

import rec_dist
from rec_dist.cli.output import counted, measures, print_json, say
from rec_dist.cli.streams import source


def add_parser(commands: Any) -> None:
    summary = "sizes, quality, and the bits in each level of the hierarchy"
    parser = commands.add_parser("info", help=f"show {summary}", description=f"Show {summary}.")
    parser.set_defaults(run=run)
    parser.add_argument("source", metavar="SOURCE", help="a store or a .rec file")
    parser.add_argument("--item", metavar="NAME", help="only this item of a store")
    parser.add_argument("--json", action="store_true", help="print one JSON document")


def run(options: argparse.Namespace) -> int:
    with source(options.source) as path:
        found = rec_dist.info(path, options.item)
    whole = [item for item in found["items"] if "error" not in item]
    if options.json:
        print_json(found)
        return 0
    for item in found["items"]:
        say(
            item.get("error")
            or f"{item['name']}: {measures(item)}, {_tiles(item)}, prior {item['prior'][:8]}"
        )
    if whole:
        print()
        _print_bits(whole)
    if found["container"] == "zarr":
        print()
        stored = f", {found['stored_bytes']:,} on disk with its priors" if found.get("stored_bytes") else ""
        say(f"{counted(len(whole), 'item')} of {sum(item['bytes'] for item in whole):,} bytes{stored}")
        say("settings: " + ", ".join(f"{key} {value}" for key, value in (found["settings"] or {}).items()))
        if not found["finished"]:
            say("its job has not finished")
    return 0


def _tiles(item: dict[str, Any]) -> str:
    shape = "×".join(map(str, item["tile_shape"]))
    tiles = counted(item["tiles"], "tile") + (f" of {shape}" if item["tiles"] > 1 else "")
    chains = f" in {counted(item['chains'], 'chain')}" if item["chains"] else ""
    return (f"{item['planes']}, " if item["planes"] else "") + tiles + chains


def _print_bits(items: list[dict[str, Any]]) -> None:
    parts = list(items[0]["bits"][0])
    rows = {
        f"level {level}": [sum(item["bits"][level][part] for item in items) for part in parts]
        for level in reversed(range(len(items[0]["bits"])))
    }
    rows["all"] = [sum(column) for column in zip(*rows.values(), strict=True)]
    print(f"{'bits':<9}" + "".join(f"{part:>14}" for part in (*parts, "all")))
    for name, row in rows.items():
        print(f"{name:<9}" + "".join(f"{bits:>14,}" for bits in (*row, sum(row))))
    print(f"and {sum(item['container_bits'] for item in items):,} bits of headers, metadata and checksums")
