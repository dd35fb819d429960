"""What the plugin's layers stand for: an input, or a result. Each layer has one in its metadata."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from .. import _api, _arguments, _core, _datasets

KEY = "flimgrid"

Keywords: TypeAlias = dict[str, Any]

#: The keywords that choose which histograms of a file are read.
SELECTION = (
    "dataset",
    "axes",
    "channel",
    "keep_frames",
    "skip_lines",
    "interleaved_lines",
    "bidirectional_offset",
    "pixel_size",
)

#: The keywords that have no meaning for one histogram, and those of where it was fitted.
_OF_IMAGES = ("mask", "labels", "bin", "min_photons", "prior", "irf_shifts", "tau_covariance")
_OF_MACHINES = ("backend", "device", "threads")


@dataclass(frozen=True)
class Geometry:
    """The pixels of a file. napari has them with Y and X last, whether the file has those or not."""

    axes: str
    shape: tuple[int, ...]
    pixel_size_um: tuple[float, float] | None
    """Along X and Y."""

    @property
    def shown_axes(self) -> str:
        return self.axes.replace("Y", "").replace("X", "") + "YX"

    @property
    def shown_shape(self) -> tuple[int, ...]:
        lengths = dict(zip(self.axes, self.shape, strict=True))
        return tuple(lengths.get(axis, 1) for axis in self.shown_axes)

    def shown(self, values: NDArray[Any]) -> NDArray[Any]:
        """A map of the file, as a layer holds it."""
        order = [self.axes.index(axis) for axis in self.shown_axes if axis in self.axes]
        return np.broadcast_to(values, self.shape).transpose(order).reshape(self.shown_shape)

    def stored(self, image: NDArray[Any]) -> NDArray[Any]:
        """A layer's data in the file's order of axes. Axes that it lacks get the length 1."""
        shown = self.shown_axes
        image = image.reshape((1,) * (len(shown) - image.ndim) + image.shape)
        order = [shown.index(axis) for axis in self.axes]
        absent = [at for at in range(len(shown)) if at not in order]
        return image.transpose(order + absent).reshape([image.shape[at] for at in order])


class Recording:
    """An input file. It stays open, so that a pixel's decay comes at once."""

    def __init__(self, path: str | Path, keywords: Mapping[str, Any] | None = None) -> None:
        self.path = Path(path).absolute()
        self.selection = {
            name: value for name, value in (keywords or {}).items() if name in SELECTION
        }
        self.reader = _core.Reader(str(self.path), _arguments.keywords(self.selection))
        shape = tuple(self.reader.shape)
        self.geometry = Geometry(self.reader.axes, shape, self.reader.pixel_size_um)

    def __deepcopy__(self, memo: object) -> Recording:
        """napari copies the metadata of a layer that is duplicated."""
        return self

    def image(self, spec: str) -> NDArray[Any]:
        """The file of `mask` or `labels`, as a layer would hold it."""
        return self.geometry.shown(self.reader.image(spec))

    def fit_sum(
        self, chosen: NDArray[np.bool_], keywords: Mapping[str, Any], maps: xr.Dataset | None
    ) -> xr.Dataset:
        """Fit the summed photons of the chosen pixels, as far as they are inside the mask.

        An IRF that moves gets its mean shift over these photons from `maps`, or else one of its own.
        """
        if keywords.get("mask"):
            chosen = chosen & (self.image(keywords["mask"]) != 0)
        if not chosen.any():
            raise ValueError("this is outside the mask")
        pixels = np.flatnonzero(self.geometry.stored(chosen))
        own = {name: keywords[name] for name in keywords.keys() - {*_OF_IMAGES, *_OF_MACHINES}}
        if maps is not None and "irf_shift" in maps:
            shifts, photons = (maps[name].values.flat[pixels] for name in ("irf_shift", "photons"))
            own["irf_shift"] = np.average(shifts, weights=photons if photons.any() else None)
        elif own.get("irf_shift") in ("frames", "field"):
            own["irf_shift"] = "auto"
        return _datasets.result(self.reader.fit(pixels, _arguments.keywords(own)))


@dataclass(eq=False)
class Result:
    """A result file, in memory."""

    path: Path
    dataset: xr.Dataset
    header: list[str]
    rows: list[list[str]]
    """The table of regions."""
    _recording: Recording | None = field(default=None, init=False)

    @classmethod
    def open(cls, path: str | Path, dataset: xr.Dataset | None = None) -> Result:
        dataset = _api.open_result(path) if dataset is None else dataset
        return cls(Path(path).absolute(), dataset, *_core.table_of_regions(str(path)))

    def __deepcopy__(self, memo: object) -> Result:
        return self

    def json(self, attribute: str) -> Any:
        return json.loads(self.dataset.attrs.get(attribute, "{}"))

    @property
    def geometry(self) -> Geometry:
        photons, attributes = self.dataset["photons"], self.dataset.attrs
        x, y = (attributes.get(f"pixel_size_{axis}_um") for axis in "xy")
        axes = "".join(map(str, photons.dims))
        return Geometry(axes, photons.shape, (x, y) if x and y else None)

    def _find(self, named: str, then: str | None) -> str:
        """A file where it lay at the time of the fit, or else as it may have moved with the result."""
        file, colon, dataset = named.rpartition(":/")
        # A drive's letter is no file.
        file, rest = (file, colon + dataset) if len(file) > 1 else (named, "")
        beside = self.path.parent / file.replace("\\", "/").rpartition("/")[2]
        places = [Path(then or file), self.path.parent / file, beside, Path(file)]
        found = (place for place in places if place.exists() and place != self.path)
        return f"{next(found, file)}{rest}"

    @property
    def keywords(self) -> Keywords:
        """The settings that repeat the fit, with the files where they are now."""
        keywords: Keywords = self.json("settings")
        files = self.json("origin").get("files", {})
        for flag in _core.describe_flags():
            if flag["kind"] == "file" and (name := flag["name"]) in keywords:
                keywords[name] = self._find(keywords[name], files.get(name))
        return keywords

    def recording(self) -> Recording:
        """The input, which the result does not hold."""
        if self._recording is None:
            named = self.dataset.attrs["input"]
            if named == "<array>" or {"irf", "dnl"} & {
                *self.dataset.attrs.get("arrays", "").split()
            }:
                raise ValueError("this result was made from arrays, so its decays are in no file")
            path = self._find(named, self.json("origin").get("input", {}).get("path"))
            if not Path(path).exists():
                raise FileNotFoundError(f"the decays are in {named}; put that beside the result")
            recording = Recording(path, self.keywords)
            if recording.geometry.shape != self.geometry.shape:
                raise ValueError(f"{path} has changed its shape since the fit; fit it again")
            self._recording = recording
        return self._recording

    def region(self, label: int) -> xr.Dataset:
        """The posterior of a region, under the names that a pixel's has."""
        names = {
            name: name[len("regions_") :]
            for name in map(str, self.dataset)
            if name.startswith("regions_")
        }
        return self.dataset[list(names)].rename(names).sel(label=label)

    def lifetimes(self) -> dict[str, float]:
        """Those that were fixed, and the pooled decay's for those that were free."""
        lifetimes = {}
        for name, value in self.json("settings").items():
            if name in ("tau", "tau_short", "tau_middle", "tau_long"):
                pooled = self.dataset.get(f"pooled_{name}_mean", np.nan)
                lifetimes[name] = float(pooled if isinstance(value, str) else value)
        return {name: ns for name, ns in lifetimes.items() if np.isfinite(ns)}


def quantities(dataset: xr.Dataset) -> list[str]:
    """Those that have a posterior in the pixels, the most telling first."""
    names = [str(name).removesuffix("_sd") for name in dataset if str(name).endswith("_sd")]
    own = [name for name in names if f"{name}_lower" in dataset]
    own = [name for name in own if not name.startswith(("pooled_", "regions_"))]
    first = [name for name in ("tau_mean", "tau", "a_short") if name in own]
    return first + [name for name in own if name not in first]


def with_unit(name: str, variable: xr.DataArray) -> str:
    unit = variable.attrs.get("units", "1")
    return name if unit in ("", "1") else f"{name} ({unit})"
