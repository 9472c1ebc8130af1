"""Small datasets with one of everything."""

import netCDF4
import numpy as np
import xarray as xr

FAST = {"effort": "fast", "workers": 0}


def field(shape=(3, 20, 28), seed=0):
    places = np.indices(shape)
    waves = 10 * np.sin(places[-1] / 5 + places[0]) * np.cos(places[-2] / 4)
    return (288 + waves + np.random.default_rng(seed).normal(0, 0.1, shape)).astype("f4")


def weather():
    """As xarray shows it. ``u10`` is packed, and ``t2m`` has a fill value."""
    axes, t2m = ("time", "lat", "lon"), field()
    t2m[:, 5:9, 3:12] = np.nan
    days = np.array(["2020-01-01", "2020-02-01", "2020-03-01"], "M8[ns]")
    data = xr.Dataset(
        {
            "t2m": (axes, t2m, {"units": "K", "long_name": "température", "levels": np.int16([1, 2])}),
            "u10": (axes, np.rint((field(seed=1) - 288) * 100).astype(float) / 100),
            "quality": (axes, (field(seed=2) * 7).astype("i2"), {"flag_masks": np.int16([1, 2, 4])}),
            "land": (axes[1:], np.isnan(t2m[0])),
            "lat_edges": (("lat", "two"), np.arange(40.0).reshape(20, 2) ** 1.1),
            "crs": ((), np.int32(4326), {"grid_mapping_name": "latitude_longitude"}),
        },
        {
            "time": days,
            "lat": ("lat", np.linspace(-40, 40, 20), {"bounds": "lat_edges"}),
            "lon": np.linspace(0, 359, 28, dtype="f4"),
            "height": (axes[1:], field(seed=3)[0]),
            "station": ("time", ["Tromsø", "", "Quito"]),
            "level": 850,
        },
        {"title": "weather", "version": 1.5},
    )
    data.t2m.encoding["_FillValue"] = np.float32(1e20)
    data.u10.encoding.update(dtype="i2", scale_factor=0.01, add_offset=0.0, _FillValue=-32767)
    return data


def assert_close(back, source, **bounds):
    """The named variables are within their bounds, and use them. All else is the same."""
    xr.testing.assert_identical(back.drop_vars(bounds), source.drop_vars(bounds))
    for name, bound in bounds.items():
        xr.testing.assert_identical(back[name].copy(data=source[name].values), source[name])
        assert np.array_equal(back[name].isnull(), source[name].isnull())
        assert bound / 4 < float(abs(back[name] - source[name]).max()) <= bound


def raw(path):
    """Everything in a NetCDF file, with its type, in a form that can be compared."""

    def attributes(node):
        return {name: repr(node.getncattr(name, encoding="latin-1")) for name in node.ncattrs()}

    def group(node):
        sizes = {name: (len(axis), axis.isunlimited()) for name, axis in node.dimensions.items()}
        variables = {
            name: (str(own.datatype), own.dimensions, attributes(own), repr(np.asarray(own[...]).tolist()))
            for name, own in node.variables.items()
        }
        return attributes(node), sizes, variables, {name: group(child) for name, child in node.groups.items()}

    with netCDF4.Dataset(path) as file:
        file.set_auto_maskandscale(False)
        return file.data_model, group(file)
