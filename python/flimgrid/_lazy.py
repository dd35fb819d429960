"""The task graph of a fit over a Dask array."""

from __future__ import annotations

import uuid
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from math import prod
from operator import itemgetter
from typing import TYPE_CHECKING, Any, cast

import dask.array as da
import numpy as np
from dask.array.overlap import overlap
from dask.base import compute
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph
from numpy.typing import NDArray

from . import _core
from ._arguments import Request, Signal

if TYPE_CHECKING:
    from ._core import Contents, Plan, Sums

Image = NDArray[Any] | None
Region = tuple[slice, ...]
Chunks = Sequence[Sequence[int]]


@dataclass
class Chunk:
    """Histograms with `H` last, and their part of the mask and the labels."""

    counts: NDArray[Any]
    mask: Image
    labels: Image
    corner: list[int]


def _chunk(counts: Any, mask: Image, labels: Image, region: Region) -> Chunk:
    counts = np.asarray(counts)
    shape = tuple(part.stop - part.start for part in region)
    if counts.shape[:-1] != shape:
        raise ValueError(f"a chunk has the shape {counts.shape[:-1]}, but Dask declares {shape}")
    mask, labels = (
        None if image is None else np.broadcast_to(image, shape) for image in (mask, labels)
    )
    return Chunk(counts, mask, labels, [part.start for part in region])


def _survey(counts: Any, shared: str, *, mask: Image, labels: Image, region: Region) -> Sums:
    return _core.survey_chunk(_chunk(counts, mask, labels, region), shared)


def _fit(
    counts: Any, shared: str, *, mask: Image, region: Region, core: Region
) -> dict[str, NDArray[Any]]:
    contents = _core.fit_chunk(_chunk(counts, mask, None, region), shared)
    return {
        variable["path"]: np.asarray(variable["values"][core])
        for variable in contents["variables"]
        if _is_map(variable["path"])
    } | {
        variable["path"]: np.asarray(variable["values"])
        for variable in contents["variables"]
        if _is_learned(variable["path"])
    }


def _is_learned(path: str) -> bool:
    """Whether it has an entry for each plane."""
    scales = ("prior/plane", "prior/state", "prior/state_edge", "prior/brightness")
    return path.startswith("prior/") and path not in scales


def _is_map(path: str) -> bool:
    is_scale = len(path) == 1 or path in ("bin", "bin_2", "edge")
    return not (is_scale or path.startswith(("pooled/", "regions/", "prior/")))


def _part(image: Image, region: Region) -> Image:
    if image is None:
        return None
    lengths = zip(region, image.shape, strict=True)
    return np.asarray(image[tuple(part if size > 1 else slice(None) for part, size in lengths)])


def _blocks(chunks: Chunks, depths: Sequence[int]) -> Iterator[tuple[Any, Region, Region]]:
    """Each block's index, its region with its margins, and its own pixels within that."""
    edges = [np.cumsum([0, *lengths]).tolist() for lengths in chunks]
    for index in np.ndindex(*map(len, chunks)):
        region, core = [], []
        for at, edge, depth in zip(index, edges, depths, strict=True):
            start = max(edge[at] - depth, 0)
            region.append(slice(start, min(edge[at + 1] + depth, edge[-1])))
            core.append(slice(edge[at] - start, edge[at + 1] - start))
        yield index, tuple(region), tuple(core)


def _joined(lengths: Sequence[int], least: int) -> tuple[int, ...]:
    """Join neighbouring chunks until each is at least so long, or only one is left."""
    joined: list[int] = []
    for length in lengths:
        if joined and joined[-1] < least:
            joined[-1] += length
        else:
            joined.append(length)
    if len(joined) > 1 and joined[-1] < least:
        joined[-2:] = [sum(joined[-2:])]
    return tuple(joined)


def _arranged(counts: da.Array, plan: Plan) -> tuple[da.Array, str, list[int]]:
    """The selected channel with `H` last and whole; the other axes; the margin along each."""
    letters = plan["letters"]
    if plan["channel"] is not None and "C" in letters:
        counts = counts[(slice(None),) * letters.index("C") + (plan["channel"],)]
        letters = letters.replace("C", "")
    axes = letters.replace("H", "")
    counts = counts.transpose([letters.index(letter) for letter in axes + "H"])
    radii = [plan["radius"] if letter in "YX" else 0 for letter in axes]
    chunks = [_joined(counts.chunks[axis], max(radius, 1)) for axis, radius in enumerate(radii)]
    if plan["learns"]:
        first = min((axes.index(letter) for letter in "YX" if letter in axes), default=0)
        chunks = [(1,) * n if axis < first else (n,) for axis, n in enumerate(counts.shape[:-1])]
    depths = [radius if len(own) > 1 else 0 for radius, own in zip(radii, chunks, strict=True)]
    return counts.rechunk((*chunks, -1)), axes, depths


def _tasks(
    step: str, counts: Any, shared: str, calls: dict[Any, Callable[..., object]]
) -> tuple[str, HighLevelGraph]:
    """A task for each block. What they share is in the graph once."""
    name = f"flimgrid-{step}-{uuid.uuid4().hex}"
    common = f"flimgrid-shared-{uuid.uuid4().hex}"
    layer: dict[Any, Any] = {
        (name, *index): (call, (counts.name, *index, 0), common) for index, call in calls.items()
    }
    layer[common] = shared
    return name, HighLevelGraph.from_collections(name, layer, dependencies=[counts])


def fit(signal: Signal, request: Request) -> tuple[Contents, str]:
    """Calibrate now, and give a result whose maps are Dask arrays."""
    plan = _core.plan(signal, request)
    counts, axes, depths = _arranged(signal.values, plan)
    chunks, mask, labels = counts.chunks[:-1], plan["mask"], plan["labels"]

    calls: dict[Any, Callable[..., object]] = {
        index: partial(_survey, mask=_part(mask, area), labels=_part(labels, area), region=area)
        for index, area, _ in _blocks(chunks, [0] * len(axes))
    }
    name, graph = _tasks("survey", counts, plan["shared"], calls)
    gather: Any = {f"all-{name}": (list, [(name, *index) for index in calls])}
    (surveys,) = compute(Delayed(f"all-{name}", _above(graph, name, f"all-{name}", gather)))
    contents, shared = _core.calibrate(signal, request, plan["shared"], surveys)

    if any(depths):
        counts = overlap(counts, dict(enumerate([*depths, 0])), boundary="none")
    calls = {
        index: partial(_fit, mask=_part(mask, area), region=area, core=core)
        for index, area, core in _blocks(chunks, depths)
    }
    name, graph = _tasks("fit", counts, shared, calls)
    lengths = dict(zip(axes, map(sum, chunks), strict=True))
    planes = prod(lengths[axis] for axis in axes if axis not in "YX") if {*"YX"} & {*axes} else 1
    for variable in contents["variables"]:
        path, pattern = variable["path"], variable["values"]
        if _is_map(path):
            own, key = pattern.shape[len(axes) :], f"{path.replace('/', '_')}-{uuid.uuid4().hex}"
            layer = {(key, *at, *[0] * len(own)): (itemgetter(path), (name, *at)) for at in calls}
            shape = (*chunks, *((length,) for length in own))
            lazy: Any = da.Array(_above(graph, name, key, layer), key, shape, pattern.dtype)
            variable["values"] = lazy
        elif _is_learned(path):
            own, key = pattern.shape[1:], f"{path.replace('/', '_')}-{uuid.uuid4().hex}"
            layer = {
                (key, i, *[0] * len(own)): (itemgetter(path), (name, *at))
                for i, at in enumerate(calls)
            }
            shape = ((planes // len(calls),) * len(calls), *((length,) for length in own))
            variable["values"] = cast(
                Any, da.Array(_above(graph, name, key, layer), key, shape, pattern.dtype)
            )
        elif path == "prior/plane":
            variable["values"] = np.arange(planes)
        elif len(path) == 1:
            variable["values"] = np.arange(sum(chunks[axes.index(path)]))
    return contents, plan["letters"]


def _above(graph: HighLevelGraph, top: str, name: str, layer: dict[Any, Any]) -> HighLevelGraph:
    return HighLevelGraph({**graph.layers, name: layer}, {**graph.dependencies, name: {top}})
