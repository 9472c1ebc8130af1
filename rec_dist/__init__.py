"""Distributed lossy compression by relative entropy coding."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from rec_dist.errors import CorruptError, InputError, RecDistError, StoreError, TargetError

if TYPE_CHECKING:
    from rec_dist.pipelines.compress import compress, compress_iter, encode
    from rec_dist.pipelines.decompress import decompress
    from rec_dist.pipelines.inspection import Verdict, info, verify
    from rec_dist.pipelines.reading import Item, Store, decode, open
    from rec_dist.pipelines.results import ItemResult, Report

__all__ = [
    "CorruptError",
    "InputError",
    "Item",
    "ItemResult",
    "RecDistError",
    "Report",
    "Store",
    "StoreError",
    "TargetError",
    "Verdict",
    "compress",
    "compress_iter",
    "decode",
    "decompress",
    "encode",
    "info",
    "open",
    "verify",
]

# Loaded on first use, so that importing the package and asking for --help take no time.
_PIPELINES = {
    "compress": ("compress", "compress_iter", "encode"),
    "decompress": ("decompress",),
    "inspection": ("Verdict", "info", "verify"),
    "reading": ("Item", "Store", "decode", "open"),
    "results": ("ItemResult", "Report"),
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("rec-dist")
    if name == "plugins":
        return import_module("rec_dist.plugins")
    for module, names in _PIPELINES.items():
        if name in names:
            return getattr(import_module(f"rec_dist.pipelines.{module}"), name)
    raise AttributeError(f"module 'rec_dist' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
