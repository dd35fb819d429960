"""Files that are dropped on the viewer, and the sample."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path

from .. import _api, _core
from . import _layers
from ._command import cache_folder
from ._data import Keywords, Recording, Result
from ._layers import LayerData

#: A file with such an ending is meant for this plugin, so it had better say why one cannot be read.
_INSTRUMENTS = (".sdt", ".ptu", ".pt3", ".flim")


def read(path: str, keywords: Keywords | None = None) -> list[LayerData]:
    if Path(path).is_file() and _core.is_result(path):
        return _layers.of_result(Result.open(path), Path(path).stem)
    return _layers.of_recording(Recording(path, keywords))


def _is_ours(path: str) -> bool:
    """A plain image is left to other readers, although a row of histograms has that shape too."""
    ending = Path(path).suffix.lower()
    if ending in _INSTRUMENTS:
        return True
    try:
        if Path(path).is_file() and _core.is_result(path):
            return True
        return len(Recording(path).geometry.shape) > 1 or ending not in (".tif", ".tiff", ".npy")
    except (OSError, ValueError):
        # napari itself reads neither of these, so there is nobody else to give a reason.
        return ending in (".h5", ".hdf5", ".mat", ".ics", ".ids")


def get_reader(path: str | list[str]) -> Callable[[str | list[str]], list[LayerData]] | None:
    def listed(paths: str | list[str]) -> list[str]:
        return [str(path) for path in (paths if isinstance(paths, list) else [paths])]

    def read_all(paths: str | list[str]) -> list[LayerData]:
        return [layer for path in listed(paths) for layer in read(path)]

    return read_all if all(map(_is_ours, listed(path))) else None


def sample_cells() -> list[LayerData]:
    """Simulated cells, in a file so that the widget's command works for them too."""
    path = cache_folder() / f"sample-{_core.__version__}" / "cells.h5"
    path.parent.mkdir(exist_ok=True)
    if not path.exists():
        _api.simulate(shape=(128, 128), photons=800, irf_fwhm=0.25, output=path, force=True)
    return read(str(path), {"pixel_size": "0.4"})
