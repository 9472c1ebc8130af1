"""Files whose metadata is stored. ``test_version1_metadata.py`` says what must come back."""

import tempfile
from fractions import Fraction
from functools import partial
from pathlib import Path

import av
import gemmi
import numpy as np
import soundfile
import tifffile
import zarr
from golden.writers.pyramid import field, photo, sound, trace
from golden.writers.video import clip
from PIL import Image, PngImagePlugin

import rec_dist


def _coded(write, name, quality=30):
    with tempfile.TemporaryDirectory() as folder:
        write(Path(folder) / name)
        return rec_dist.encode(Path(folder) / name, effort="fast", quality=quality), {}


def _profile(path):
    Image.fromarray(photo(8, 9)()).save(path, icc_profile=b"a profile " * 20)


def _gamma(path):
    chunks = PngImagePlugin.PngInfo()
    chunks.add(b"gAMA", (55_555).to_bytes(4))
    chunks.add(b"cHRM", b"".join(value.to_bytes(4) for value in range(10_000, 50_000, 5000)))
    Image.fromarray(photo(8, 9)()).save(path, pnginfo=chunks)


def _four_bits(path):
    path.write_bytes(b"P5 14 12 15\n" + (photo(12, 14)()[..., 0] // 8).clip(0, 15).tobytes())


def _cmyk(path):
    Image.fromarray(photo(8, 9)()).convert("CMYK").save(path)


def _sound(path):
    with soundfile.SoundFile(path, "w", 22_050, 2, "PCM_24") as file:
        file.title, file.artist = "A tone", "Nobody"
        file.write(sound(400, 2)())


def _structure(path):
    names = gemmi.expand_one_letter_sequence("ACDEFGHIKLMNPQRSTVWY", gemmi.ResidueKind.AA)
    rows = [("ATOM", name, "A", number, " ", "") for number, name in enumerate(names, -2)]
    rows += [
        ("ATOM", "GLY", "A", 17, "B", ""),
        ("HETATM", "MSE", "B", 40, " ", "SEG"),
        ("ATOM", "UNK", "B", 41, " ", "SEG"),
    ]
    atoms = [
        f"{record:6}{serial:5}  CA  {name} {chain}{number:4}{insertion}   {x:8.3f}{y:8.3f}{z:8.3f}"
        f"  1.00  0.00      {segment:4} C\n"
        for serial, ((record, name, chain, number, insertion, segment), (x, y, z)) in enumerate(
            zip(rows, trace(len(rows))(), strict=True)
        )
    ]
    text = "".join(f"MODEL     {model:4}\n{''.join(atoms)}ENDMDL\n" for model in (1, 3))
    structure = gemmi.read_pdb_string(text)
    structure.setup_entities()
    path.write_text(text if path.suffix == ".pdb" else structure.make_mmcif_document().as_string())


def _zarr(path):
    options = {
        "chunks": (4, 5),
        "fill_value": -9,
        "dimension_names": ["y", "x"],
        "attributes": {"units": "K"},
    }
    zarr.create_array(path, data=field(8, 9).astype(np.float32), **options)


def _stack(path):
    described = {"axes": "ZYX", "spacing": 2.5, "unit": "um"}
    tifffile.imwrite(
        path, field(5, 8, 9).astype(np.float32), imagej=True, resolution=(4, 8), metadata=described
    )


def _film(path, ticks, tagged):
    with av.open(str(path), "w") as output:
        stream = output.add_stream("libx264", 30)
        stream.width, stream.height, stream.codec_context.time_base = 16, 16, Fraction(1, 30)
        if tagged:
            context = stream.codec_context
            context.colorspace, context.color_range, context.color_primaries, context.color_trc = 1, 2, 9, 16
            context.sample_aspect_ratio = Fraction(4, 3)
            stream.set_display_rotation(90, True)
            track = output.add_stream("pcm_s16le", 8000, layout="mono")
        for tick, pixels in zip(ticks, clip(len(ticks), 16, 16)(), strict=True):
            frame = av.VideoFrame.from_ndarray(pixels, "rgb24").reformat(format="yuv420p")
            frame.pts, frame.time_base = tick, Fraction(1, 30)
            output.mux(stream.encode(frame))
        output.mux(stream.encode(None))
        if tagged:
            ramp = av.AudioFrame.from_ndarray(np.arange(200, dtype=np.int16)[None], "s16", "mono")
            ramp.sample_rate, ramp.pts = 8000, 0
            output.mux([*track.encode(ramp), *track.encode(None)])


def _animation(path):
    first, *others = map(Image.fromarray, clip(3, 8, 8)())
    first.save(path, save_all=True, append_images=others, duration=[50, 120, 70], loop=3)


CASES = {
    "metadata-profile": partial(_coded, _profile, "a.png"),
    "metadata-gamma": partial(_coded, _gamma, "a.png"),
    "metadata-four-bits": partial(_coded, _four_bits, "a.pgm"),
    "metadata-cmyk": partial(_coded, _cmyk, "a.tif"),
    "metadata-sound": partial(_coded, _sound, "a.flac"),
    "metadata-pdb": partial(_coded, _structure, "a.pdb"),
    "metadata-cif": partial(_coded, _structure, "a.cif"),
    "metadata-zarr": partial(_coded, _zarr, "a.zarr"),
    "metadata-stack": partial(_coded, _stack, "a.tif"),
    "metadata-video-tags": partial(_coded, partial(_film, ticks=(0, 3, 9), tagged=True), "a.mov"),
    "metadata-video-late": partial(_coded, partial(_film, ticks=(6, 7, 8), tagged=False), "a.mkv"),
    "metadata-video-animation": partial(_coded, _animation, "a.gif", quality=90),
}
