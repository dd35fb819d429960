"""Layers that the user has drawn or opened, as masks and labels of an image's pixels."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from napari.layers import Image, Labels, Layer, Shapes
from numpy.typing import NDArray

from ._data import KEY, Geometry

Pixels = NDArray[np.bool_]


def can_select(layer: Layer) -> bool:
    """napari opens a mask from a file as an image, unless its type says otherwise."""
    is_plain = isinstance(layer, Image) and not (layer.rgb or layer.multiscale)
    return isinstance(layer, Labels | Shapes) or (is_plain and KEY not in layer.metadata)


def _rasterised(layer: Shapes, indices: Sequence[int], image: Layer) -> NDArray[Any]:
    """Each shape's place in `indices`, from 1. The layer need not have the scale of the image."""
    axes = min(layer.ndim, image.ndim)
    scale, start = image.scale[-axes:], image.translate[-axes:]
    outlines = [
        (np.array([layer.data_to_world(corner) for corner in layer.data[index]])[:, -axes:] - start)
        / scale
        for index in indices
    ]
    shapes = Shapes(outlines, ndim=axes, shape_type=[layer.shape_type[index] for index in indices])
    return np.asarray(shapes.to_labels(image.data.shape[-axes:]))


def as_labels(layer: Layer, image: Layer) -> NDArray[Any]:
    """A layer's values on the pixels of `image`, or of one of its planes."""
    if isinstance(layer, Shapes):
        if not layer.nshapes:
            raise ValueError(f"the layer {layer.name} has no shapes; draw some, or choose none")
        return _rasterised(layer, range(layer.nshapes), image)
    values, shape = np.array(layer.data), image.data.shape
    # A layer that napari made for a stack and a plane together has the axes of both.
    while values.ndim > len(shape) and len(values) == 1:
        values = values[0]
    if values.shape != shape[len(shape) - values.ndim :]:
        raise ValueError(
            f"the layer {layer.name} has the shape {values.shape}, but the image has {shape}; "
            "make it anew while no other image is open"
        )
    return values


def align(layer: Layer, image: Layer) -> None:
    """Lay a mask that was opened without a pixel size over the image that it belongs to."""
    if not isinstance(layer, Shapes) and layer.data.shape == image.data.shape[-layer.ndim :]:
        layer.scale, layer.units = image.scale[-layer.ndim :], image.units[-layer.ndim :]
        layer.translate = image.translate[-layer.ndim :]


def pixel_at(position: Sequence[float], image: Layer) -> tuple[int, ...] | None:
    index = np.round(image.world_to_data(position)).astype(int)
    is_inside = np.all((index >= 0) & (index < image.data.shape))
    return tuple(map(int, index)) if is_inside else None


def square(index: tuple[int, ...], radius: int, geometry: Geometry) -> Pixels:
    """The pixels that `bin` sums for one."""
    chosen = np.zeros(geometry.shown_shape, bool)
    around = tuple(slice(max(at - radius, 0), at + radius + 1) for at in index[-2:])
    chosen[index[:-2] + around] = True
    return chosen


def region_at(index: tuple[int, ...], layer: Layer, image: Layer) -> tuple[str, Pixels] | None:
    """The name and the pixels of the label or the shape of `layer` that holds a pixel."""
    is_drawn = isinstance(layer, Labels) or (isinstance(layer, Shapes) and layer.nshapes)
    if not is_drawn or KEY in layer.metadata:
        return None
    labels = np.broadcast_to(as_labels(layer, image), image.data.shape)
    if not labels[index]:
        return None
    return f"Region {labels[index]} of {layer.name}", labels == labels[index]
