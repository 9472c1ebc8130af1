"""The settings of a ``paper`` prior: the authors' five, two narrow ones, or a user's own."""

import codecs
import math
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

from rec_dist.errors import InputError

AXES = {"image": 2, "video": 3, "audio": 1, "protein": 1}
MAX_TILE_POSITIONS = 2**24
MAX_WIDTH = 1024


@dataclass(frozen=True)
class PaperConfig:
    """The defaults are the authors' Kodak configuration. docs/paper.md describes each field."""

    kind: str = "image"
    patch: tuple[int, ...] = (64, 64)
    group: tuple[int, ...] = (4, 4)
    whole: tuple[int, ...] = (8, 12)
    """Patches in a training item."""
    tile: tuple[int, ...] = ()
    """Patches in a tile when encoding, if not ``whole``."""

    hidden: tuple[int, ...] = (32, 32, 32)
    fourier_features: int = 16
    positional_channels: int = 16
    latent_channels: int = 128
    upsampler_channels: tuple[int, ...] = (64, 64)
    upsampler_factors: tuple[tuple[int, ...], ...] = ((4, 4), (2, 2), (2, 2))
    upsampler_kernels: tuple[int, ...] = (5, 3, 3)

    reparameterisation: bool = True
    positional: bool = True
    hierarchy: bool = True
    permutation: bool = True

    items: int = 64
    batch_items: int = 0
    shrink: int = 1
    rounds: int = 550
    steps_per_round: int = 100
    learning_rate: float = 2e-4
    relative_learning_rate: float = 0.0
    log_std_learning_rate: float = 2e-4
    transform_learning_rate: float = 2e-4
    upsampler_learning_rate: float = 2e-4
    final_pace: float = 1.0
    initial_beta: float = 1e-8
    beta_step: float = 0.5
    budget_tolerance: float = 0.05

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            may_be_zero = field.name in ("batch_items", "learning_rate", "relative_learning_rate")
            if not _is_like(value, field.default if field.name != "tile" else (1,), may_be_zero):
                raise InputError(f"{field.name} cannot be {value!r}")
        problem = self._problem()
        if problem:
            raise InputError(problem)

    def _problem(self) -> str | None:
        if self.kind not in AXES:
            return f"kind must be one of {', '.join(AXES)}, not {self.kind!r}"
        axes = AXES[self.kind]
        shapes = (self.patch, self.group, self.whole, self.tile_patches, *self.upsampler_factors)
        if any(len(shape) != axes for shape in shapes):
            return (
                f"patch, group, whole, tile and each of upsampler_factors need {axes} numbers for {self.kind}"
            )
        if not len(self.upsampler_factors) == len(self.upsampler_kernels) == len(self.upsampler_channels) + 1:
            return "upsampler_factors and upsampler_kernels need one more entry than upsampler_channels"
        if any(size % 2 == 0 or size > 15 for size in self.upsampler_kernels):
            return "upsampler_kernels must be odd, and at most 15"
        if self.positional and any(n % f for n, f in zip(self.patch, self.upsampling, strict=True)):
            return f"patch {list(self.patch)} must be a multiple of the upsampling, {list(self.upsampling)}"
        if self.fourier_features % 2 or self.positional_channels % 2:
            return "fourier_features and positional_channels must be even"
        if max(*self.widths, self.latent_channels, *self.upsampler_channels) > MAX_WIDTH:
            return f"no layer may be wider than {MAX_WIDTH}"
        if math.prod(self.patch) * max(map(math.prod, (self.whole, self.tile_patches))) > MAX_TILE_POSITIONS:
            return f"a tile or a training item may have at most {MAX_TILE_POSITIONS:,} positions"
        if self.learning_rate == self.relative_learning_rate == 0:
            return "learning_rate and relative_learning_rate cannot both be 0"
        return None

    @property
    def channels(self) -> int:
        return 1 if self.kind == "audio" else 3

    @property
    def widths(self) -> tuple[int, ...]:
        """Of the INR. Without positional encodings, more Fourier features take their place."""
        return (self.fourier_features + self.positional_channels, *self.hidden, self.channels)

    @property
    def upsampling(self) -> tuple[int, ...]:
        return tuple(map(math.prod, zip(*self.upsampler_factors, strict=True)))

    @property
    def tile_patches(self) -> tuple[int, ...]:
        return self.tile or self.whole

    def extent(self, grid: tuple[int, ...]) -> tuple[int, ...]:
        """The positions along each axis of a grid of patches."""
        return tuple(count * side for count, side in zip(grid, self.patch, strict=True))

    def grid(self, lengths: tuple[int, ...]) -> tuple[int, ...]:
        """The patches that cover ``lengths`` positions."""
        return tuple(-(-length // side) for length, side in zip(lengths, self.patch, strict=True))


def _is_like(value: Any, example: Any, may_be_zero: bool) -> bool:
    if isinstance(example, tuple):
        return isinstance(value, tuple) and all(_is_like(entry, example[0], False) for entry in value)
    if isinstance(example, bool | str):
        return type(value) is type(example)
    numbers = (int, float) if isinstance(example, float) else (int,)
    return type(value) in numbers and (0 < value < math.inf or (may_be_zero and value == 0))


SWITCHES = ("reparameterisation", "positional", "hierarchy", "permutation")

_KODAK = PaperConfig()
_CIFAR = replace(_KODAK, patch=(32, 32), group=(1, 1), whole=(1, 1), hierarchy=False, items=15_000, shrink=8)
_LINE = ((4,), (2,), (2,))
_THUMBNAIL = replace(
    _CIFAR,
    hidden=(16, 16, 16),
    fourier_features=8,
    positional_channels=8,
    latent_channels=64,
    upsampler_channels=(16, 16),
    items=256,
    batch_items=16,
    rounds=150,
    steps_per_round=4,
    learning_rate=0.0,
    relative_learning_rate=0.16,
    log_std_learning_rate=0.08,
    transform_learning_rate=2e-4,
    upsampler_learning_rate=2e-3,
    final_pace=0.1,
    initial_beta=3e-6,
    beta_step=0.02,
)
CONFIGS = {
    "cifar10": _CIFAR,
    "kodak": _KODAK,
    "audio": PaperConfig("audio", (800,), (4,), (60,), upsampler_factors=_LINE),
    "video": PaperConfig(
        "video", (24, 16, 16), (1, 4, 4), (1, 8, 8), upsampler_factors=((6, 4, 4), (2, 2, 2), (2, 2, 2))
    ),
    "protein": PaperConfig(
        "protein", (96,), (1,), (1,), upsampler_factors=_LINE, hierarchy=False, items=1000
    ),
    "thumbnail": _THUMBNAIL,
    "small": replace(
        _THUMBNAIL,
        group=(2, 2),
        whole=(4, 4),
        tile=(16, 24),
        hierarchy=True,
        items=24,
        batch_items=2,
        shrink=1,
        rounds=80,
        initial_beta=2.5e-7,
        beta_step=0.04,
    ),
}


def with_fields(base: PaperConfig, values: Mapping[str, Any]) -> PaperConfig:
    """``base`` with the fields of a TOML or JSON table."""
    unknown = sorted(set(values) - {field.name for field in fields(base)})
    if unknown:
        raise InputError(f"{unknown[0]!r} is not a setting of the paper preset")
    return replace(base, **{name: _with_tuples(value) for name, value in values.items()})


def _with_tuples(value: Any) -> Any:
    return tuple(map(_with_tuples, value)) if isinstance(value, list) else value


def _read_text(path: Path) -> str:
    """Editors and shells on Windows start a file with a byte-order mark, and some write UTF-16."""
    data = path.read_bytes()
    try:
        return data.decode(
            "utf-16" if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig"
        )
    except UnicodeDecodeError as error:
        raise InputError("is not text in a known encoding; save it as UTF-8") from error


def load_config(name: str | Path) -> PaperConfig:
    """A named configuration, or a TOML file of fields that change the one named by its ``base``."""
    if isinstance(name, str) and name in CONFIGS:
        return CONFIGS[name]
    try:
        values = tomllib.loads(_read_text(Path(name)))
        base = values.pop("base", "kodak")
        if not isinstance(base, str) or base not in CONFIGS:
            raise InputError(f"base must be one of {', '.join(CONFIGS)}, not {base!r}")
        return with_fields(CONFIGS[base], values)
    except OSError as error:
        raise InputError(
            f"{name}: neither one of {', '.join(CONFIGS)} nor a file: {error.strerror}"
        ) from error
    except ValueError as error:
        raise InputError(f"{name}: {error}") from error
