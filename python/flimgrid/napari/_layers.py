"""An input or a result as napari's layers, with the colours and ranges of the report."""

from __future__ import annotations

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ._data import KEY, Geometry, Recording, Result, quantities, with_unit

LayerData: TypeAlias = tuple[NDArray[Any], dict[str, Any], str]

#: Beyond ±5 the evidence is decisive, however far beyond.
_FIXED_RANGES = {"p_value": (0.0, 1.0), "log_bayes_factor": (-5.0, 5.0)}


def placement(geometry: Geometry) -> dict[str, Any]:
    """The arguments of a layer that lay it over these pixels."""
    others, size = len(geometry.shown_axes) - 2, geometry.pixel_size_um
    arguments: dict[str, Any] = {"axis_labels": tuple(geometry.shown_axes)}
    if size:
        arguments["scale"] = (1,) * others + size[::-1]
        arguments["units"] = ("pixel",) * others + ("µm", "µm")
    return arguments


def _quantiles(values: NDArray[Any], weights: NDArray[Any], *shares: float) -> list[float]:
    # A million pixels settle a range. An odd step visits every column of the usual, even widths.
    step = (values.size >> 20) | 1
    values, weights = values.ravel()[::step], weights.ravel()[::step]
    counts = np.isfinite(values) & (weights > 0)
    if not counts.any():
        return [0.0] * len(shares)
    order = np.argsort(values[counts])
    below = np.cumsum(weights[counts][order], dtype=float)
    ranks = np.searchsorted(below, np.multiply(shares, below[-1]))
    return [float(value) for value in values[counts][order][ranks]]


def _image(
    values: NDArray[Any], of: Recording | Result, name: str, limits: list[float], **more: Any
) -> LayerData:
    low, high = limits
    margin = 0 if high > low else 0.05 * abs(high) or 1
    arguments = {
        "name": name,
        "contrast_limits": (low - margin if low else 0, high + margin),
        "metadata": {KEY: of},
        "rgb": False,
        **placement(of.geometry),
    }
    return of.geometry.shown(values).copy(), {**arguments, **more}, "image"


def _intensity(photons: NDArray[Any], of: Recording | Result, name: str, **more: Any) -> LayerData:
    return _image(photons, of, name, [0, *_quantiles(photons, photons > 0, 0.995)], **more)


def of_recording(recording: Recording) -> list[LayerData]:
    name, channel = recording.path.stem, recording.selection.get("channel")
    name += "" if channel is None else f" C{channel}"
    return [_intensity(recording.reader.intensity(), recording, name)]


def of_result(result: Result, title: str) -> list[LayerData]:
    """Every map, from the bottom up. The photons lie on top, and shade whichever map is shown."""
    dataset, photons = result.dataset, result.dataset["photons"]
    first = [f"{name}_{part}" for name in quantities(dataset) for part in ("mean", "sd")]
    unshown = ("_mode", "_lower", "_upper", "_r_hat", "_ess", "photons")
    others = [
        str(name)
        for name, variable in dataset.items()
        if variable.dims == photons.dims
        and name not in first
        and not str(name).startswith(("pooled_", "regions_"))
        and not str(name).endswith(unshown)
    ]
    layers = []
    for name in first + others:
        values, label = dataset[name].values, name.removesuffix("_mean").replace("_sd", " sd")
        label = f"{with_unit(label, dataset[name])} · {title}"
        if name == "flags":
            arguments = {"name": label, "visible": False, "metadata": {KEY: result}}
            flags = result.geometry.shown(values).copy()
            layers.append((flags, {**arguments, **placement(result.geometry)}, "labels"))
            continue
        if name.endswith("_sd"):
            limits, colours = [0, *_quantiles(values, photons.values > 0, 0.99)], "inferno"
        else:
            # Weighted by photons, so that the noise of a dim ground does not set the range.
            found = _FIXED_RANGES.get(name) or _quantiles(values, photons.values, 0.01, 0.99)
            limits, colours = list(found), "viridis"
        layers.append(_image(values, result, label, limits, colormap=colours, visible=not layers))
    shade = _intensity(photons.values, result, f"photons · {title}", blending="multiplicative")
    return [*reversed(layers), shade]
