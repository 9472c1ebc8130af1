"""One row for each file format. Readers and writers are named, and imported only when they are needed."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module
from typing import Any

from rec_dist.kinds import KINDS, Kind


@dataclass(frozen=True)
class Format:
    name: str
    reader: str = ""
    """``module:function`` below ``rec_dist.media``. From a path and a ``Wanted`` to an ``Opened``."""
    signature: bytes = b""
    """A regular expression for the first bytes. The first row that matches is taken."""
    suffixes: str = ""
    """These tell the format if no signature matches, and tell a scan of a folder to take the file."""
    writer: str = ""
    """Like ``reader``, with the arguments and the result of ``sinks.write``."""
    writes: tuple[Kind, ...] = ()
    """The kinds for which one of ``suffixes`` chooses ``writer``."""
    default_for: Kind | None = None
    """The kind whose items ``writer`` gets if no row has their suffix. It says which ones it knows."""
    dataset: str = ""
    """For a file of many arrays: a module below ``rec_dist.media``. See ``dataset.model.Dataset``."""
    gzipped: bool = False
    """Whether its files may end in ``.gz``."""
    advice: str = ""
    """For a format that is known, and not read: what to do. ``name`` is then the one that people know."""


FORMATS = (
    Format("png", "readers:png", rb"\x89PNG\r\n\x1a\n"),
    Format(
        "tiff", "readers:tiff", rb"II[*+]\0|MM\0[*+]", "tif tiff", "image.tiff_write:write_stack", ("array",)
    ),
    Format("netpbm", "readers:netpbm", rb"P[2356]\s+(#[^\n]*\n\s*)*\d+\s|P7\nWIDTH"),
    Format(
        "picture",  # For Pillow.
        "readers:picture",
        rb"P[14]\s+(#[^\n]*\n\s*)*\d+\s|Pf\s+\d+\s"
        rb"|\xff\xd8\xff|GIF8[79]a|RIFF....WEBP|BM....\0\0\0\0|qoif|\0\0\0\x0cjP  |\xff\x4f\xff\x51"
        rb"|....ftyp(avi[fs]|m[is]f1(....){1,5}avi[fs])",
        "png apng jpg jpeg jpe jfif webp bmp dib gif avif ppm pgm pbm pnm pam jp2 j2k qoi tga pcx",
        "image.write:write_image",
        default_for="image",
    ),
    Format("heif", "readers:heif", rb"....ftyp(hei[cxms]|hev[cx]|m[is]f1)", "heic heif hif"),
    Format("npy", "readers:npy", rb"\x93NUMPY", "npy", "array.write:write_npy", tuple(KINDS)),
    Format(
        "zarr",
        "readers:zarr",
        b"",
        "zarr",
        "array.write:write_zarr",
        tuple(KINDS),
        dataset="dataset.zarr_group",
    ),
    Format("netcdf", "", rb"CDF[\x01\x02\x05]", "nc nc4 cdf", dataset="dataset.netcdf"),
    Format("hdf5", "", rb"\x89HDF\r\n\x1a\n", "h5 hdf5 he5", dataset="dataset.hdf5"),
    Format("npz", "", rb"PK\x03\x04.{26}[^\0]{1,255}?\.npy", "npz", dataset="dataset.npz"),
    Format(
        "nifti",
        "array.nifti:open_nifti",
        rb".{344}n\+1\0|....n\+2\0",
        "nii",
        "array.nifti:write_nifti",
        ("array",),
        gzipped=True,
    ),
    Format(
        "sound",  # For libsndfile.
        "readers:sound",
        rb"(RIF[FX]|RF64)....WAVE|riff\x2e\x91|fLaC|FORM....AIF[FC]|caff\0|\.snd|NIST_1A",
        "wav wave flac aif aiff aifc caf w64 rf64",
        "audio.write:write_audio",
        default_for="audio",
    ),
    Format(
        "stream",  # Video or audio, for FFmpeg.
        "readers:stream",
        rb"(G.{187}){8}G"  # The packets of MPEG-TS, whose usual suffix is also TypeScript's.
        rb"|....ftyp(?!crx)|\x1a\x45\xdf\xa3|RIFF....AVI |OggS|ID3[\x02-\x04]|YUV4MPEG2|FLV\x01|\0\0\x01\xba",
        "mp4 m4v mov mkv webm avi y4m mpg mpeg mts m2ts flv wmv 3gp ogv mxf ivf h264 h265 hevc"
        " mp3 mp2 ogg oga opus m4a aac ac3 wma mka",
        "video.write:write_video",
        default_for="video",
    ),
    Format(
        "protein",
        "readers:protein",
        b"",
        "pdb ent cif mmcif",
        "protein.files:write_protein",
        default_for="protein",
        gzipped=True,
    ),
    Format("folder", "readers:frames"),
    *(
        Format(name, signature=signature, suffixes=suffixes, advice=f"convert it to {advice}")
        for name, signature, suffixes, advice in (
            ("DICOM", rb".{128}DICM", "dcm dicom", "NIfTI, with dcm2niix for example"),
            (
                "GRIB",
                rb"GRIB...[\x01\x02]",
                "grib grb grib2 grb2",
                "NetCDF, or open it with xarray and pass the Dataset",
            ),
            ("HDF4", rb"\x0e\x03\x13\x01", "hdf h4 hdf4", "HDF5, with h4toh5 for example"),
            ("FITS", rb"SIMPLE  = +T", "fits fit fts", ".npy, with astropy for example"),
            ("MRC", rb".{208}MAP ", "mrc mrcs", ".npy or TIFF"),
            ("NRRD", rb"NRRD000\d", "nrrd nhdr", "NIfTI"),
            ("MetaImage", rb"ObjectType = Image", "mha mhd", "NIfTI"),
            ("a NIfTI pair", rb".{344}ni1\0", "", "a single .nii file"),
            ("Zeiss CZI", rb"ZISRAWFILE", "czi", "OME-Zarr or OME-TIFF"),
            ("Nikon ND2", rb"\xda\xce\xbe\x0a", "nd2", "OME-Zarr or OME-TIFF"),
            ("Leica LIF", b"", "lif", "OME-Zarr or OME-TIFF"),
            ("MATLAB", rb"MATLAB [57]\.\d MAT", "mat", "HDF5 or .npz"),
            ("Parquet", rb"PAR1", "parquet", "arrays, or pass it as a Ray Dataset"),
            ("OpenEXR", rb"v/1\x01", "exr", "a TIFF of floats"),
            ("JPEG XL", rb"\xff\x0a|\0\0\0\x0cJXL ", "jxl", "PNG"),
            ("Photoshop", rb"8BPS", "psd psb", "TIFF or PNG"),
            ("PDF", rb"%PDF-", "pdf", "a picture for each page"),
            ("a zip archive", rb"PK\x03\x04", "zip", "a folder by unpacking it"),
        )
    ),
)
BY_NAME = {row.name: row for row in FORMATS}
BY_SUFFIX = {f".{suffix}": row for row in FORMATS for suffix in row.suffixes.split()}


def load(function: str) -> Callable[..., Any]:
    """A row's reader or writer."""
    module, name = function.split(":")
    found: Callable[..., Any] = getattr(import_module(f"rec_dist.media.{module}"), name)
    return found


def dataset_module(name: str) -> Any:
    return import_module(f"rec_dist.media.{BY_NAME[name].dataset}")


def by_file_name(name: str) -> Format | None:
    """From the suffix alone."""
    stem = name.lower().removesuffix(".gz")
    row = BY_SUFFIX.get(os.path.splitext(stem)[1])
    return row if row and (row.gzipped or stem == name.lower()) else None


def find_writer(name: str, kind: Kind) -> str | None:
    if (row := by_file_name(name)) and kind in row.writes:
        return row.writer
    return next((row.writer for row in FORMATS if row.default_for == kind), None)


def written_suffixes(kind: Kind) -> list[str]:
    """The usual suffix of each format that names this kind."""
    return [f".{row.suffixes.split()[0]}" for row in FORMATS if kind in row.writes]
