"""The usual codecs for each kind of data. Each really encodes and decodes, and counts the whole file."""

import io
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

AVIF_QUALITIES = (0, 8, 18, 30, 42, 54, 66, 78, 88)
WEBP_QUALITIES = (0, 5, 15, 35, 60, 80, 90, 97)
JPEG2000_BPP = (0.06, 0.125, 0.25, 0.5, 1.0, 2.0, 4.0)
JPEG_XL_DISTANCES = (20, 12, 7, 4, 2.3, 1.3, 0.7, 0.35)
MP3_KBPS = (8, 16, 24, 32, 48, 64, 96, 128)
OPUS_KBPS = (6, 11, 16, 22, 32, 48, 64, 96)

_MP3_RATES = (8000, 11025, 12000, 16000, 22050, 24000, 32000, 44100, 48000)
_OPUS_RATES = (8000, 12000, 16000, 24000, 48000)
_BOND_ANGSTROM = 3.8
"""The distance between consecutive Cα atoms."""
_EDGE_WEIGHT, _ESCAPE_ODDS = 0.02, 200
"""Against a usual step, one just past a bond's length; and against all of those, a break in the chain."""


class Coded(NamedTuple):
    size: int
    """In bytes."""
    decoded: np.ndarray


def usual_avif(pixels: np.ndarray, quality: float) -> Coded:
    """Of uint8 ``[height, width, channels]``: speed 6, with the library's own tuning and chroma."""
    return _with_pillow(pixels, "AVIF", quality=int(quality), speed=6, max_threads=1)


def jpeg_xl(pixels: np.ndarray, distance: float) -> Coded:
    """Of uint8 or uint16 ``[height, width, channels]``: effort 7, on one thread, as a bare codestream."""
    import imagecodecs

    plain = np.ascontiguousarray(pixels[..., 0] if pixels.shape[2] == 1 else pixels)
    options = {"effort": 7, "lossless": False, "usecontainer": False, "planar": False, "numthreads": 1}
    data = imagecodecs.jpegxl_encode(plain, distance=distance, **options)  # type: ignore[arg-type]
    return Coded(len(data), imagecodecs.jpegxl_decode(data, numthreads=1).reshape(pixels.shape))


def avif(pixels: np.ndarray, quality: float) -> Coded:
    """Of uint8 ``[height, width, channels]``: speed 6, 4:4:4, tuned for PSNR, on one thread."""
    options = {"speed": 6, "subsampling": "4:4:4", "advanced": {"tune": "psnr"}, "max_threads": 1}
    return _with_pillow(pixels, "AVIF", quality=int(quality), **options)


def webp(pixels: np.ndarray, quality: float) -> Coded:
    """Of uint8 ``[height, width, channels]``, with the slowest and best method."""
    return _with_pillow(pixels, "WEBP", quality=quality, method=6, exact=True)


def jpeg2000(pixels: np.ndarray, bpp: float) -> Coded:
    """Of uint8 ``[height, width, channels]``: irreversible, with the colour transform, a raw codestream."""
    channels = pixels.shape[2]
    options = {"quality_mode": "rates", "quality_layers": [8 * channels / bpp], "mct": int(channels > 2)}
    return _with_pillow(pixels, "JPEG2000", irreversible=True, no_jp2=True, **options)


def deep_jpeg2000(pixels: np.ndarray, psnr: float) -> Coded:
    """Of uint16, which Pillow cannot hold in colour. ``psnr`` is against 65535, and met only roughly."""
    import imagecodecs

    plain = pixels[..., 0] if pixels.shape[2] == 1 else pixels
    data = imagecodecs.jpeg2k_encode(plain, int(psnr), codecformat="j2k", reversible=False, planar=False)
    return Coded(len(data), imagecodecs.jpeg2k_decode(data).reshape(pixels.shape))


def _with_pillow(pixels: np.ndarray, name: str, **options: Any) -> Coded:
    from PIL import Image

    image, file = Image.fromarray(pixels[..., 0] if pixels.shape[2] == 1 else pixels), io.BytesIO()
    image.save(file, name, **options)
    decoded = np.asarray(Image.open(file).convert(image.mode))
    return Coded(len(file.getvalue()), decoded.reshape(pixels.shape))


def mp3(samples: np.ndarray, kbps: float, rate: int) -> Coded:
    """Of float ``[samples, channels]``, by LAME at a constant bit rate."""
    return _with_ffmpeg(samples, kbps, rate, "libmp3lame", "mp3", _MP3_RATES)


def opus(samples: np.ndarray, kbps: float, rate: int) -> Coded:
    """Of float ``[samples, channels]``, by libopus in Ogg."""
    return _with_ffmpeg(samples, kbps, rate, "libopus", "ogg", _OPUS_RATES)


def _with_ffmpeg(
    samples: np.ndarray, kbps: float, rate: int, codec: str, wrapper: str, rates: tuple[int, ...]
) -> Coded:
    import av

    length, channels = samples.shape
    if channels > 2:  # Neither codec takes an arbitrary layout, so each channel is a file of its own.
        each = [_with_ffmpeg(one[:, None], kbps / channels, rate, codec, wrapper, rates) for one in samples.T]
        return Coded(sum(coded.size for coded in each), np.hstack([coded.decoded for coded in each]))
    coded_rate, layout = (
        min((r for r in rates if r >= rate), default=rates[-1]),
        ("mono", "stereo")[channels - 1],
    )
    planes = np.ascontiguousarray(_resampled(samples, rate, coded_rate).T, np.float32)
    frame = av.AudioFrame.from_ndarray(planes, format="fltp", layout=layout)
    frame.sample_rate, frame.pts, frame.time_base = coded_rate, 0, Fraction(1, coded_rate)
    file = io.BytesIO()
    with av.open(
        file, "w", wrapper, container_options={"fflags": "+bitexact", "id3v2_version": "0"}
    ) as output:
        stream: Any = output.add_stream(codec, coded_rate, layout=layout)
        stream.bit_rate = round(kbps * 1000)
        output.mux([*stream.encode(frame), *stream.encode(None)])
    with av.open(io.BytesIO(file.getvalue()), "r", wrapper) as written:
        frames = list(written.decode(audio=0))
    decoded = _resampled(np.hstack([each.to_ndarray() for each in frames]).T, frames[0].sample_rate, rate)
    decoded = np.pad(decoded[:length], ((0, max(length - len(decoded), 0)), (0, 0)))
    return Coded(len(file.getvalue()), decoded.astype(np.float32))


def _resampled(samples: np.ndarray, rate: int, new_rate: int) -> np.ndarray:
    from scipy.signal import resample_poly

    return samples if rate == new_rate else resample_poly(samples, new_rate, rate, window=("kaiser", 8.0))


def delta_quantisation(coordinates: np.ndarray, rmsd: float) -> Coded:
    """Round ``[atoms, 3]`` to a grid, and range-code each atom's step from the one before.

    A bond of fixed length in a random direction is uniform along each axis, which is the model. A longer
    step, at a break in the chain, is an escape and four bytes.
    """
    import constriction

    grid = 2 * rmsd  # Three uniform errors, each of variance grid² / 12.
    points = np.rint(coordinates.astype(np.float64) / grid)
    steps = np.diff(points, axis=0, prepend=0).ravel()
    reach = int(_BOND_ANGSTROM / grid) + 2
    weights = np.clip((_BOND_ANGSTROM / grid + 1 - np.abs(np.arange(-reach, reach + 1))) / 2, _EDGE_WEIGHT, 1)
    model = constriction.stream.model.Categorical(
        np.append(weights, weights.sum() / _ESCAPE_ODDS), perfect=False
    )
    escaped = np.abs(steps) > reach
    encoder = constriction.stream.queue.RangeEncoder()
    encoder.encode(np.where(escaped, len(weights), steps + reach).astype(np.int32), model)
    size = encoder.get_compressed().nbytes + 4 * int(escaped.sum())
    return Coded(size, (points * grid).astype(coordinates.dtype))


def sz3(array: np.ndarray, max_error: float) -> Coded:
    """Of a finite array of one to four axes, with a bound on every error."""
    import imagecodecs

    floats = _as_floats(array)
    # Room for the case in which nothing can be predicted, which the default buffer lacks.
    data = imagecodecs.sz3_encode(floats, mode="abs", abs=max_error, out=2 * floats.nbytes + (1 << 16))
    return Coded(len(data), _like(array, imagecodecs.sz3_decode(data, floats.shape, floats.dtype)))


def zfp(array: np.ndarray, max_error: float) -> Coded:
    """Of a finite array of one to four axes, in fixed-accuracy mode, which stays well inside its bound."""
    import imagecodecs

    mode = imagecodecs.ZFP.MODE.FIXED_ACCURACY
    data = imagecodecs.zfp_encode(_as_floats(array), max_error, mode=mode)  # type: ignore[arg-type]
    return Coded(len(data), _like(array, imagecodecs.zfp_decode(data)))


def _as_floats(array: np.ndarray) -> np.ndarray:
    """Both bound errors only for floats, and both predict badly along an axis of length 1."""
    return np.ascontiguousarray(np.squeeze(array), np.result_type(array.dtype, np.float32))


def _like(array: np.ndarray, decoded: np.ndarray) -> np.ndarray:
    if array.dtype.kind != "f":
        decoded = np.rint(decoded).clip(np.iinfo(array.dtype).min, np.iinfo(array.dtype).max)
    return decoded.astype(array.dtype).reshape(array.shape)
