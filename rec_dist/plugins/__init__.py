"""rec-dist inside other libraries. Each name loads its library only when it is used."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from rec_dist.plugins.pillow import register_pillow
    from rec_dist.plugins.xarray_backend import RecDistBackend
    from rec_dist.plugins.zarr_codec import RecCodec

__all__ = ["RecCodec", "RecDistBackend", "register_pillow"]

_MODULES = {"RecCodec": "zarr_codec", "RecDistBackend": "xarray_backend", "register_pillow": "pillow"}


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
