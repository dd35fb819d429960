"""What the engine returns, as xarray objects."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

if TYPE_CHECKING:
    from ._core import Contents, Histograms

# Many an input has a dimension `time` of its own.
_DIMENSIONS = {"time": "pooled_time"}


def result(contents: Contents) -> xr.Dataset:
    """A result, with underscores for the slashes of its paths."""
    variables, coordinates = {}, {}
    for variable in contents["variables"]:
        dims = [_DIMENSIONS.get(axis, axis) for axis in variable["axes"]]
        attributes: dict[str, Any] = {
            "long_name": variable["description"],
            "units": variable["unit"],
        }
        last = variable["path"].rpartition("/")[2]
        if last == "flags":
            bits = dict(contents["flags"])
            attributes["flag_masks"] = np.array(list(bits.values()), np.uint8)
            attributes["flag_meanings"] = " ".join(bits)
            attributes.update(bits)
        entry = (dims, variable["values"], attributes)
        if variable["axes"] == [last]:
            coordinates[dims[0]] = entry
        else:
            variables[variable["path"].replace("/", "_")] = entry
    attributes = {**contents["attributes"], "format_version": contents["format_version"]}
    return xr.Dataset(variables, coordinates, {**attributes, **contents["pixel_size"]})


def labelled_like(fitted: xr.Dataset, counts: xr.DataArray, letters: str) -> xr.Dataset:
    """Give a result the dimension names and the coordinates of its input."""
    names = {
        letter: dim
        for letter, dim in zip(letters, counts.dims, strict=True)
        if letter in fitted.dims
    }
    taken = set(fitted.variables) - set(names)
    if taken & set(names.values()):
        return fitted
    fitted = fitted.drop_vars(list(names)).rename({a: b for a, b in names.items() if a != b})
    kept = {
        name: coordinate.variable
        for name, coordinate in counts.coords.items()
        if name not in taken and set(coordinate.dims) <= set(names.values())
    }
    indices = {dim: np.arange(fitted.sizes[dim]) for dim in names.values()}
    return fitted.assign_coords({**indices, **kept})


def histograms(read: Histograms) -> xr.DataArray:
    """Counts in phasorpy's conventions, with all that `fit` needs of their file."""
    counts = xr.DataArray(read["counts"], dims=list(read["axes"]), name="counts")
    counts.attrs.update(read["pixel_size"])
    bins, width, start = counts.sizes["H"], read["bin_width_ns"], read["start_ns"]
    if width is not None:
        counts.coords["H"] = ("H", start + width * np.arange(bins), {"units": "ns"})
        counts.attrs["bin_width_ns"] = width
    if read["period_ns"] is not None:
        counts.attrs["period_ns"] = read["period_ns"]
        if width is not None:
            counts.attrs["frequency"] = 1e3 / read["period_ns"]
    if read["pulses"] is not None:
        counts.attrs["pulses"] = read["pulses"]
    if read["detectors"] is not None:
        counts.attrs["detectors"] = read["detectors"]
    if read["dnl"] is not None:
        counts.coords["dnl"] = ("H", read["dnl"])
    if read["irf"] is not None:
        irf, irf_width, irf_start = read["irf"]
        if (len(irf), irf_width, irf_start) == (bins, width, start):
            own = {} if width is None else {"bin_width_ns": width}
            counts.coords["irf"] = ("H", irf, own)
        else:
            counts.attrs.update(irf=irf, irf_start_ns=irf_start)
            if irf_width is not None:
                counts.attrs["irf_bin_width_ns"] = irf_width
    return counts
