"""Writes the golden files of the second generation and of version 2 of the containers:

    cd tests && python -m golden.writers.second

A case that exists stands for what users have stored, and is never written again.
"""

import json
import tempfile
from fractions import Fraction
from functools import partial
from pathlib import Path
from unittest.mock import patch

import av
import numpy as np
import tifffile
import zarr
from golden.observe import fingerprint, observe_store, unzip_store, zip_store
from golden.second_generation import FOLDER, observe, read_expected
from PIL import Image, ImageCms
from skimage import data
from support.clips import described, moving_clip, remux, write_clip, write_y4m
from support.datasets import field, weather
from support.media import helix, helix_pdb

import rec_dist

PHOTO = data.astronaut()[60:151, 150:283]
_QUICK = {"effort": "fast", "workers": 0}


def _signals():
    random, time = np.random.default_rng(0), np.arange(6000)
    moving = np.stack([data.camera()[90 + t : 113 + t, 200:231] for t in range(11)]).astype(np.int32)
    tone = 0.4 * np.sin(time / 9 + np.sin(time / 300)) * np.exp(-time / 3000)
    cut_out = np.dstack([PHOTO, np.minimum(PHOTO[..., 2], 200) // 100 * 127])[:40, :52]
    return {
        "array-stacks": (moving, {"max_error": 6}),
        "array-noise": (random.integers(-900, 900, (9, 5, 12, 2)), {"max_error": 3}),
        "array-weights": (data.brick()[:128, :144].astype(np.int16), {"psnr": 40}),
        "audio": (np.float32([tone, tone[::-1]]).T, {"kind": "audio", "sample_rate": 8000, "kbps": 8}),
        "protein": (np.float32(helix(70)), {"kind": "protein", "rmsd": 0.15}),
        "paper": (PHOTO[:70, :40], {"preset": "paper", "fit_steps": 20, "block_bits": 8}),
        "photo": (PHOTO, {"quality": 60}),
        "photo-alpha-bound": (cut_out, {"max_error": 9}),
        "photo-astar": (PHOTO[:50, :70], {"quality": 40, "search": "astar"}),
        "photo-eye": (PHOTO, {"quality": 70, "tune": "perceptual"}),
        "photo-grey-16": (data.camera()[60:130, 150:290].astype(np.uint16) * 257, {"psnr": 36}),
        "photo-tiles": (PHOTO[:70, :101], {"quality": 50, "tile": 64}),
        "photo-weights": (data.brick(), {"quality": 35}),
    }


def _values():
    """Bounds, fill values and exact items."""
    holed, spiked, near = field(), field(seed=1), np.rint(field() - 288).astype(np.int16)
    holed[:, 5:9, 3:12], holed[1, 0, :4], holed[2, 11] = -9999, np.nan, np.inf
    spiked[1, 7, 7] = 1e9
    rain, ramp = np.maximum(field() - 290, 0), np.add.outer(np.arange(30) * 70, np.arange(40) * 9)
    array = {"kind": "array"}
    return {
        "values-fills": (holed, {"max_error": 0.2, **array}),
        "values-spike": (spiked, {"quality": 50, **array}),
        "values-bounds": (rain, {"max_error": 0.5, **array}),
        "values-fill-inside": (near, {"max_error": 2, "fill_value": 0, **array}),
        "values-masked": (np.ma.masked_greater(field(), 295), {"max_error": 0.3, **array}),
        "values-labels": ((field() // 4).astype(np.uint8), array),
        "values-booleans": (field() > 290, array),
        "values-slopes": (ramp.astype(np.int32), {"max_error": 0, **array}),
        "values-curves": (ramp.astype(np.int32) ** 2, {"max_error": 0, **array}),
        "values-six-axes": (field((2, 1, 3, 2, 9, 11)).astype(">f8"), {"relative_error": 0.02, **array}),
        "values-12-bits": (PHOTO[:40, :52, 0].astype(np.uint16) * 9 + 700, {"quality": 50, "kind": "image"}),
    }


def _scene(count, height, width, speed=1.0):
    """A photo that pans and zooms, and a piece of another that crosses it."""
    back, front, frames = Image.fromarray(data.astronaut()), data.coffee()[100:, 200:], []
    for time in np.arange(count) * speed:
        left, top, zoom = (
            (170 if width < 99 else 60) + 0.7 * time,
            80 + 6 * np.sin(time / 9),
            1.5 + time / 400,
        )
        box = left, top, left + width * zoom, top + height * zoom
        frames.append(frame := np.array(back.resize((width, height), box=box)))
        start = int(width - 2.3 * time) % width
        part = frame[height // 3 : 2 * height // 3, start : start + width // 4]
        part[...] = front[: len(part), : part.shape[1]]
    return np.stack(frames)


def _y4m(frames, layout, tags, folder):
    write_y4m(path := folder / "clip.y4m", frames, layout, tags)
    return path


def _large(folder):
    """So large that a stack holds four frames, and mostly flat."""
    frames = np.full((17, 1024, 1024, 3), 90, np.uint8)
    frames[:, 500:660, 300:560] = _scene(17, 160, 260)
    return _y4m(frames, "420mpeg2", "", folder)


def _clips():
    cut = np.concatenate([_scene(7, 50, 70), moving_clip(5, 50, 70)])
    return {
        "video-420": (partial(_y4m, _scene(19, 150, 276), "420mpeg2", ""), {"quality": 50}),
        "video-420-fine": (partial(_y4m, _scene(5, 41, 67, 3), "420jpeg", "It"), {"quality": 80}),
        "video-422-10-bits": (partial(_y4m, _scene(6, 37, 52), "422p10", ""), {"psnr": 36}),
        "video-444-12-bits": (partial(_y4m, _scene(4, 20, 30), "444p12", "XCOLORRANGE=FULL"), {}),
        "video-bound": (partial(_y4m, _scene(3, 18, 26), "420mpeg2", ""), {"max_error": 6}),
        "video-best": (partial(_y4m, cut, "420mpeg2", ""), {"quality": 45, "effort": "best", "fit_steps": 3}),
        "video-chains": (partial(_y4m, _scene(400, 24, 36, 0.2), "420mpeg2", ""), {"bpp": 0.08}),
        "video-spine": (partial(_y4m, _scene(270, 16, 24, 0.3), "420mpeg2", ""), {"quality": 40}),
        "video-keys": (partial(_y4m, _scene(68, 24, 36, 0.5), "420mpeg2", ""), {"quality": 45}),
        "video-large": (_large, {"quality": 45}),
        "video-exact": (partial(_y4m, _scene(2, 8, 12) // 128 * 255, "444", ""), {"max_error": 0}),
        "video-tiles": (partial(_y4m, _scene(5, 44, 70), "420mpeg2", ""), {"quality": 45, "tile": 40}),
        "video-rgb": (np.concatenate([_scene(38, 33, 47), moving_clip(6, 33, 47)]), {"kind": "video"}),
        "video-rgb-bound": (_scene(3, 18, 26), {"kind": "video", "max_error": 5}),
        "video-astar": (_scene(3, 24, 32, 3), {"kind": "video", "search": "astar", "block_bits": 10}),
    }


def _tagged_photo(folder):
    exif, profile = Image.Exif(), ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    exif[0x010F] = "A maker"
    xmp = b'<x:xmpmeta xmlns:x="adobe:ns:meta/">A caption</x:xmpmeta>'
    Image.fromarray(PHOTO[:16, :24]).save(
        path := folder / "a.jpg", exif=exif, xmp=xmp, dpi=(300, 150), icc_profile=profile
    )
    return path


def _palette(folder):
    picture = Image.fromarray(np.arange(12 * 14, dtype=np.uint8).reshape(12, 14) // 60, "P")
    picture.putpalette([0, 0, 0, 250, 10, 20, 30, 200, 90])
    picture.save(path := folder / "a.png")
    return path


def _map(folder):
    tags = [(33550, "d", 3, (30, 20, 0)), (33922, "d", 6, (0, 0, 0, 5e5, 4e6, 0)), (42113, "s", 0, "-9999")]
    tags.append((34735, "H", 8, (1, 1, 0, 1, 3072, 0, 1, 32633)))
    tifffile.imwrite(path := folder / "a.tif", field()[0], extratags=tags, metadata=None)
    return path


def _structure(folder):
    (path := folder / "a.pdb").write_text(helix_pdb(12).replace(" 20.00", " 47.30", 3))
    return path


def _surround(folder):
    with av.open(str(path := folder / "a.wav"), "w") as output:
        stream = output.add_stream("pcm_s16le", 8000, layout="2.1")
        frame = av.AudioFrame.from_ndarray(np.int16(np.sin(np.arange(900) / 30) * 9000)[None], "s16", "2.1")
        frame.sample_rate = 8000
        output.mux([*stream.encode(frame), *stream.encode(None)])
    return path


def _hdr(folder):
    stated = "master-display=G(13250,34500)B(7500,3000)R(34000,16000)WP(15635,16450)L(10000000,50)"
    options = {"x265-params": f"{stated}:max-cll=1000,400:log-level=none"}
    tags = {"color_primaries": 9, "color_trc": 16, "colorspace": 9, "sample_aspect_ratio": Fraction(4, 3)}
    return write_clip(folder / "a.mp4", _scene(3, 32, 32), "libx265", "yuv420p10le", options=options, **tags)


def _tracks(folder):
    plain = write_clip(folder / "a.mkv", _scene(12, 16, 16), "mpeg2video", audio=["libopus"])
    return remux(plain, folder / "b.mkv", prepare=lambda output: described(output, {"title": "A day"}))


def _metadata():
    sources = {"photo": _tagged_photo, "palette": _palette, "map": _map, "structure": _structure}
    sources |= {"surround": _surround, "hdr": _hdr, "tracks": _tracks}
    return {f"metadata-{name}": (source, {}) for name, source in sources.items()}


def _file(name, source, options, folder):
    source = source(folder) if callable(source) else source
    (FOLDER / f"{name}.rec").write_bytes(rec_dist.encode(source, **options))
    return observe(name)


def _items(folder, store):
    np.save(array := folder / "fills.npy", _values()["values-fills"][0])
    assert rec_dist.compress({"photo": PHOTO[:70, :101], "fills": array}, store, tile=64, **_QUICK).ok


def _chains(folder, store):
    with patch.multiple("rec_dist.codec.video.tiling", GROUP_PIXELS=1, CHAIN_FRAMES=64):
        assert rec_dist.compress({"clip": _scene(131, 16, 24, 0.5)}, store, kind="video", **_QUICK).ok


def _dataset(folder, store):
    weather().to_netcdf(FOLDER / "weather.nc")
    assert rec_dist.compress(FOLDER / "weather.nc", store, max_error={"t2m": 0.1, "u10": 0.2}, **_QUICK).ok


def _store(name, write, folder):
    write(folder, folder / "made.zarr")
    zip_store(folder / "made.zarr", FOLDER / f"{name}.zip")
    return observe_store(unzip_store(name, folder, FOLDER))


def _codec(name, folder):
    """One chunk is written whole, one in parts, and one not at all."""
    codec, values = rec_dist.plugins.RecCodec(max_error=0.1), field()
    layout = {"shape": values.shape, "chunks": (1, 20, 28), "dtype": "f4", "fill_value": -1}
    array = zarr.create_array(folder / "made.zarr", serializer=codec, compressors=None, **layout)
    array[0], array[1, :12] = values[0], values[1, :12]
    array[1, 9:17, 4:20] = values[2, 9:17, 4:20]
    zip_store(folder / "made.zarr", FOLDER / f"{name}.zip")
    return fingerprint(zarr.open_array(unzip_store(name, folder, FOLDER))[:])


def main():
    files = _signals() | _values() | _clips() | _metadata()
    stores = {"store-items": _items, "store-chains": _chains, "store-dataset": _dataset}
    groups = {
        "samples": {name: partial(_file, name, *case) for name, case in files.items()},
        "stores": {name: partial(_store, name, write) for name, write in stores.items()},
        "codec": {"codec": partial(_codec, "codec")},
    }
    for group, writers in groups.items():
        cases = read_expected(group) if (FOLDER / f"{group}.json").exists() else {}
        for name in [name for name in writers if name not in cases]:
            print(name, flush=True)
            with tempfile.TemporaryDirectory() as folder:
                cases[name] = writers[name](Path(folder))
            lines = (f"{json.dumps(key)}: {json.dumps(case)}" for key, case in cases.items())
            (FOLDER / f"{group}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    main()
