"""Samples to bytes and back, by any method."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, Unpack

import numpy as np

from rec_dist.errors import CorruptError, InputError
from rec_dist.sampling import dither
from rec_dist.sampling.coder import MISMATCH, Reader, Writer
from rec_dist.sampling.densities.distributions import Distribution, Family, as_family, common_shape, quietly
from rec_dist.sampling.options import Contents, Keywords, Options
from rec_dist.sampling.poisson import selection
from rec_dist.sampling.poisson.search import scan_here
from rec_dist.sampling.trees import dimensionwise

METHODS = (*selection.RUNTIME_LIMITS, *dimensionwise.METHODS, *dither.METHODS)

_METHODS_OF_OPTION = {
    "max_steps": ("astar", "gprs"),
    "epsilon": ("astar", "gprs"),
    "bound_bits": ("astar", "rejection", "rejection-sorted"),
    "scale": dither.METHODS,
}
_CHANCE_OF_OWN_SHAPE = np.array([1 / 256])  # The usual case costs 0.006 bits, and the other a byte.
_MEAN_LOG2_SIZE = 6.0  # Counts and lengths are expected to be around 64. Others cost a few bits more.
_MAX_ELEMENTS = 1 << 32


@dataclass(frozen=True, eq=False)
class Code:
    """The code of one sample, or of many in one stream."""

    data: bytes
    bits: float
    """The length before it was rounded up to whole bytes: what it takes in a shared stream."""
    sample: Any
    """What `data` decodes to. From `encode_samples` it has a first axis over the samples."""
    steps: int
    """The candidates that the runtime theorems count, over all threads, dimensions and samples."""
    sample_bits: np.ndarray
    """``[samples]``: each sample's part of `bits`."""
    sample_steps: np.ndarray


def parse_options(method: str, seed: int, settings: Keywords) -> Options:
    if method not in METHODS:
        raise InputError(f"unknown method {method!r}; the methods are {', '.join(METHODS)}")
    options = Options(method, seed, **settings)
    for name, methods in _METHODS_OF_OPTION.items():
        if getattr(options, name) is not None and method not in methods:
            raise InputError(f"{name} applies to {' and '.join(methods)}, not to {method}")
    return options


def _write_shape(writer: Writer, contents: Contents) -> None:
    """Targets may have more dimensions than a proposal that they all share. Only then is it sent."""
    own = contents.shape != contents.proposal.shape
    writer.turns(np.array([own]), _CHANCE_OF_OWN_SHAPE)
    if own:
        writer.zeta(np.array([len(contents.shape)]), 1.0)
        writer.zeta(np.array(contents.shape) + 1, _MEAN_LOG2_SIZE)


def _read_shape(reader: Reader, proposal: Family) -> tuple[int, ...]:
    if not reader.turns(_CHANCE_OF_OWN_SHAPE)[0]:
        return proposal.shape
    axes = int(reader.zeta(1, 1.0, largest=31)[0])
    shape = tuple(int(size) - 1 for size in reader.zeta(axes, _MEAN_LOG2_SIZE, _MAX_ELEMENTS))
    trailing = zip(reversed(proposal.shape), reversed(shape), strict=False)
    too_large = np.prod(np.maximum(shape, 1.0)) > _MAX_ELEMENTS
    if too_large or axes < len(proposal.shape) or any(known not in (1, size) for known, size in trailing):
        raise CorruptError(MISMATCH)
    return shape


@quietly
def encode(
    targets: Iterable[Distribution],
    proposal: Distribution,
    options: Options,
    *,
    many: bool,
    scanner: selection.Scanner = scan_here,
) -> Code:
    """`encode_sample` or `encode_samples`, with the searches of whole samples run by ``scanner``."""
    if not isinstance(targets, Iterable):
        raise InputError("encode_samples takes a list of targets; use encode_sample for one")
    listed = list(targets)
    distinct = {id(target): as_family(target) for target in listed}  # A repeated target is analysed once.
    families, known = [distinct[id(target)] for target in listed], as_family(proposal)
    contents = Contents(known, common_shape(known, *distinct.values()), len(families))
    writer = Writer()
    if many:
        writer.zeta(np.array([contents.count + 1]), _MEAN_LOG2_SIZE)
    _write_shape(writer, contents)
    if not contents.count * contents.dimensions:
        samples, steps, bits = (
            np.zeros((contents.count, *contents.shape)),
            *np.zeros((2, contents.count, 1), np.int64),
        )
    elif options.method in dimensionwise.METHODS:
        samples, steps, bits = dimensionwise.write(writer, families, contents, options)
    elif options.method in dither.METHODS:
        samples, steps, bits = dither.write(writer, families, contents, options)
    else:
        samples, steps, bits = selection.write(writer, families, contents, options, scanner)
    steps, bits = (
        part.reshape(contents.count, -1 if contents.count else 1).sum(axis=1) for part in (steps, bits)
    )
    code = Code(
        writer.finish(),
        writer.bits,
        samples.reshape(contents.count, *contents.shape),
        int(steps.sum()),
        bits,
        steps,
    )
    return code if many else replace(code, sample=code.sample[0])


@quietly
def _decode(data: bytes, proposal: Distribution, options: Options, *, many: bool) -> np.ndarray:
    if not isinstance(data, bytes | bytearray | memoryview):
        raise InputError(f"the data to decode must be bytes, such as code.data, not a {type(data).__name__}")
    reader, known = Reader(bytes(data)), as_family(proposal)
    count = int(reader.zeta(1, _MEAN_LOG2_SIZE, _MAX_ELEMENTS)[0]) - 1 if many else 1
    contents = Contents(known, _read_shape(reader, known), count)
    if not count * contents.dimensions:
        reader.finish()
        samples = np.zeros(0)
    elif options.method in dimensionwise.METHODS:
        samples = dimensionwise.read(reader, contents, options)
    elif options.method in dither.METHODS:
        samples = dither.read(reader, contents, options)
    else:
        samples = selection.read(reader, contents, options)
    return samples.reshape(count, *contents.shape)


def encode_sample(
    target: Distribution,
    proposal: Distribution,
    method: str = "astar",
    seed: int = 0,
    **options: Unpack[Keywords],
) -> Code:
    """Draw a sample of ``target``, and code it for a decoder that knows only ``proposal`` and the seed.

    ``method`` is one of `METHODS`, and `Keywords` explains the ``options``. Samples that should be
    independent need different seeds, or one call of `encode_samples`.

    >>> from rec_dist.sampling import Gaussian
    >>> code = encode_sample(Gaussian(1.0, 0.25), Gaussian(0.0, 1.0), method="gprs", seed=7, threads=4)
    >>> bool(decode_sample(code.data, Gaussian(0.0, 1.0), method="gprs", seed=7, threads=4) == code.sample)
    True
    """
    return encode([target], proposal, parse_options(method, seed, options), many=False)


def decode_sample(
    data: bytes, proposal: Distribution, method: str = "astar", seed: int = 0, **options: Unpack[Keywords]
) -> Any:
    """The sample that `encode_sample` drew, given the same proposal, method, seed and options."""
    return _decode(data, proposal, parse_options(method, seed, options), many=False)[0]


def encode_samples(
    targets: Iterable[Distribution],
    proposal: Distribution,
    method: str = "astar",
    seed: int = 0,
    **options: Unpack[Keywords],
) -> Code:
    """One independent sample of each target, all in one stream, so that none pays for padding."""
    return encode(targets, proposal, parse_options(method, seed, options), many=True)


def decode_samples(
    data: bytes, proposal: Distribution, method: str = "astar", seed: int = 0, **options: Unpack[Keywords]
) -> np.ndarray:
    """The samples that `encode_samples` drew, along the first axis."""
    return _decode(data, proposal, parse_options(method, seed, options), many=True)
