from dataclasses import replace

import av
import numpy as np
import pytest
from support.clips import moving_clip, write_clip, write_y4m
from support.media import noise

from rec_dist.errors import InputError
from rec_dist.media.sources import open_source
from rec_dist.media.video.colour import plane_views
from rec_dist.media.video.planes import ToRgb, planar, yuv_of
from rec_dist.yuv import SITINGS, Raster


@pytest.mark.parametrize("extent", ["LIMITED", "FULL"])
@pytest.mark.parametrize(
    ("name", "depth", "rows", "columns"),
    [("420", 8, 2, 2), ("422", 8, 1, 2), ("420p10", 10, 2, 2), ("422p12", 12, 1, 2), ("444p10", 10, 1, 1)],
)
def test_a_clip_gives_its_own_planes(tmp_path, name, depth, rows, columns, extent):
    shapes = [(3, 9, 14), *[(3, -(-9 // rows), 14 // columns)] * 2]
    planes = [noise(shape, "u1" if depth == 8 else "<u2", 2**depth - 1 - n) for n, shape in enumerate(shapes)]
    frames = (b"FRAME\n" + b"".join(plane[n].tobytes() for plane in planes) for n in range(3))
    header = f"YUV4MPEG2 W14 H9 F25:1 C{name} XCOLORRANGE={extent}\n"
    (tmp_path / "a.y4m").write_bytes(header.encode() + b"".join(frames))
    with open_source(tmp_path / "a.y4m", frames=slice(1, 3)) as source:
        assert (source.yuv.spans, source.signal.peak) == ((rows, columns), 2**depth - 1)
        for found, plane in zip(
            Raster(9, 14, source.yuv.spans).planes(source.read_planes(())), planes, strict=True
        ):
            np.testing.assert_array_equal(found, plane[1:], strict=True)
        y, _, v = Raster(7, 3, source.yuv.spans).planes(source.read_planes(np.s_[1:, 2:9, 4:7]))
    np.testing.assert_array_equal(y, planes[0][2:, 2:9, 4:7])
    np.testing.assert_array_equal(v, planes[2][2:, 2 // rows :, 4 // columns : -(-7 // columns)])


@pytest.mark.parametrize("packed", ["nv12", "yuvj420p"])
def test_other_packings_keep_their_values(packed):
    data = noise((12, 16))
    frame = av.VideoFrame.from_ndarray(data, packed)
    y, u, _ = plane_views(planar(frame, yuv_of(av.VideoFrame.from_ndarray(data, packed)), 8), 8)
    np.testing.assert_array_equal(y, data[:8])
    np.testing.assert_array_equal(
        u.ravel(), data[8:].ravel()[::2] if packed == "nv12" else data[8:10].ravel()
    )


@pytest.mark.parametrize("layout", ["bgr0", "gray", "yuv411p", "yuv420p16le"])
def test_other_clips_have_no_planes(tmp_path, layout):
    with open_source(write_clip(tmp_path / "a.mkv", moving_clip(1, 16, 16), "ffv1", layout)) as source:
        assert source.yuv is None
        with pytest.raises(InputError, match="4:2:0"):
            source.read_planes(())


@pytest.mark.parametrize("fields", ["Ip", "It"])
@pytest.mark.parametrize(
    ("layout", "siting"),
    [("420jpeg", "unspecified"), ("420mpeg2", "left"), ("420paldv", "topleft"), ("444", "unspecified")],
)
def test_planes_come_to_the_same_rgb_as_the_frames_that_they_are_of(tmp_path, layout, siting, fields):
    write_y4m(tmp_path / "a.y4m", noise((2, 24, 19, 3)), layout, fields)
    with open_source(tmp_path / "a.y4m") as source:
        assert (SITINGS[source.yuv.siting], source.yuv.interlaced) == (siting, fields == "It")
        to_rgb = ToRgb(replace(source.signal, yuv=source.yuv))
        np.testing.assert_array_equal([to_rgb(frame) for frame in source.read_planes(())], source.read(()))
