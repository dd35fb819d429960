"""Arguments as plain data, for the engine to interpret."""

from __future__ import annotations

import json
import math
import os
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np
import xarray as xr

PATHS = (str, bytes, os.PathLike)


@dataclass
class Signal:
    """An array with the metadata that bear on a fit."""

    values: Any
    names: list[str | None]
    coordinates: list[tuple[list[float], str | None] | None]
    axes: str | None
    bin_width_ns: float | None
    start_ns: float | None
    period_ns: float | None
    frequency: float | None
    pulses: float | None
    detectors: str | None
    pixel_size_um: tuple[float | None, float | None]
    lazy: bool


@dataclass
class Request:
    """The keywords of a fit."""

    keywords: str
    arrays: dict[str, Signal]
    stored: dict[str, Signal]
    config: str | None


def _plain(name: str, value: object) -> object:
    if isinstance(value, np.generic | np.ndarray | xr.DataArray):
        value = np.asarray(value).tolist()
    if isinstance(value, bool):
        return value
    if isinstance(value, PATHS):
        return os.fsdecode(value)
    if isinstance(value, Integral):
        return int(value)
    if isinstance(value, Real):
        number = float(value)
        # JSON has no NaN; as text, the flag refuses it by name.
        if not math.isfinite(number):
            return str(number)
        return int(number) if number.is_integer() else number
    if isinstance(value, Mapping):
        return {str(key): _plain(name, item) for key, item in value.items()}
    if isinstance(value, Sequence):
        return [_plain(name, item) for item in value]
    raise TypeError(f"`{name}` takes a number, a pair or a string, not {type(value).__name__}")


def keywords(flags: Mapping[str, object]) -> str:
    """The flags that are set, as JSON."""
    return json.dumps(
        {name: _plain(name, value) for name, value in flags.items() if value is not None}
    )


def _number(attributes: Mapping[Hashable, Any], name: str) -> float | None:
    try:
        return float(np.asarray(attributes[name]).item())
    except (KeyError, TypeError, ValueError):
        return None


def _coordinate(array: xr.DataArray, dim: Hashable) -> tuple[list[float], str | None] | None:
    if dim not in array.coords:
        return None
    coordinate = array.coords[dim]
    unit = coordinate.attrs.get("units", coordinate.attrs.get("unit"))
    # Whole numbers without a unit are indices.
    if coordinate.dtype.kind not in ("f" if unit is None else "fiu"):
        return None
    return coordinate.values.astype(float).tolist(), None if unit is None else str(unit)


def signal(name: str, array: Any, *, may_be_lazy: bool = False) -> Signal:
    """Describe the argument `name`, without copying an array."""
    labelled = isinstance(array, xr.DataArray)
    values = array.data if labelled else array
    lazy = may_be_lazy and hasattr(values, "__dask_graph__")
    if np.ma.is_masked(values) and name in ("mask", "labels"):
        values = values.filled(0)
    elif np.ma.is_masked(values):
        raise ValueError(f"`{name}` has masked values; fill them, and use `mask` or `exclude`")
    if not lazy:
        values = np.asarray(values)
    elif any(math.isnan(length) for length in values.shape):
        raise ValueError(f"`{name}` has chunks of unknown size; call compute_chunk_sizes() first")
    if values.dtype.kind not in "buif":
        what = f"an array of {values.dtype}" if values.ndim else type(array).__name__
        raise TypeError(f"`{name}` takes a path or an array of real numbers, not {what}")
    if values.size == 0:
        raise ValueError(f"`{name}` is empty: its shape is {values.shape}")
    attributes = array.attrs if labelled else {}
    axes, detectors = attributes.get("axes"), attributes.get("detectors")
    return Signal(
        values=values,
        names=[str(dim) for dim in array.dims] if labelled else [None] * values.ndim,
        coordinates=[_coordinate(array, dim) for dim in array.dims] if labelled else [],
        axes=axes if isinstance(axes, str) else None,
        bin_width_ns=_number(attributes, "bin_width_ns"),
        start_ns=_number(attributes, "start_ns"),
        period_ns=_number(attributes, "period_ns"),
        frequency=_number(attributes, "frequency"),
        pulses=_number(attributes, "pulses"),
        detectors=detectors if isinstance(detectors, str) else None,
        pixel_size_um=(
            _number(attributes, "pixel_size_x_um"),
            _number(attributes, "pixel_size_y_um"),
        ),
        lazy=lazy,
    )


def counts_of(dataset: xr.Dataset, name: str | None) -> xr.DataArray:
    """The histograms of a dataset, with its attributes."""
    names = [str(variable) for variable in dataset.data_vars]
    name = (name or (names[0] if len(names) == 1 else "counts")).lstrip("/")
    if name not in names:
        raise ValueError(f"there is no variable {name!r}; name one of {names} with `dataset`")
    return dataset[name].assign_attrs({**dataset.attrs, **dataset[name].attrs})


def stored_curves(counts: object) -> dict[str, Signal]:
    """The IRF and the DNL that come with the counts, as `read` attaches them."""
    if not isinstance(counts, xr.DataArray | xr.Dataset):
        return {}
    curves = {}
    for name in ("irf", "dnl"):
        if name in (counts.variables if isinstance(counts, xr.Dataset) else counts.coords):
            curves[name] = signal(name, counts[name])
        elif isinstance(counts.attrs.get(name), np.ndarray):
            curves[name] = signal(name, counts.attrs[name])
            curves[name].bin_width_ns = _number(counts.attrs, f"{name}_bin_width_ns")
            curves[name].start_ns = _number(counts.attrs, f"{name}_start_ns")
    return curves


def request(flags: Mapping[str, Any], counts: object, config: str | None) -> Request:
    """Divide the flags into arrays and the rest."""
    rest, arrays = dict(flags), {}
    for name in ("irf", "dnl", "background_decay", "donor", "mask", "labels"):
        if rest[name] is None or isinstance(rest[name], PATHS):
            continue
        array = rest.pop(name)
        if isinstance(array, xr.DataArray) and isinstance(counts, xr.DataArray | xr.Dataset):
            array = array.transpose(*(dim for dim in _dims(counts) if dim in array.dims), ...)
        arrays[name] = signal(name, array)
    return Request(keywords(rest), arrays, stored_curves(counts), config)


def _dims(counts: xr.DataArray | xr.Dataset) -> list[Hashable]:
    if isinstance(counts, xr.DataArray):
        return list(counts.dims)
    return _dims(max(counts.values(), key=lambda variable: variable.ndim))
