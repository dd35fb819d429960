"""The lower half of the widget: the decay of whatever is clicked, the phasors and the regions."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import xarray as xr
from napari.layers import Labels, Layer, Shapes
from napari.viewer import Viewer
from qtpy.QtGui import QHideEvent, QShowEvent
from qtpy.QtWidgets import QTabWidget

from . import _drawing, _layers
from ._data import KEY, Keywords, Recording, Result
from ._drawing import Pixels
from ._phasor import PhasorView
from ._plots import INVITATION, DecayView
from ._regions import RegionsView
from ._task import Worker

#: A press that moves further, in pixels of the screen, pans the view.
_CLICK_REACH = 4
_LIT = "phasor selection"


class Inspector(QTabWidget):
    def __init__(self, viewer: Viewer, keywords: Callable[[], Keywords]) -> None:
        """`keywords` gives the settings for an image that has not been fitted yet."""
        super().__init__()
        self._viewer, self._keywords = viewer, keywords
        self.image: Layer | None = None
        self._lit: Labels | None = None
        self.decay, self.phasor, self.regions = DecayView(), PhasorView(), RegionsView()
        for view, name in (
            (self.decay, "Decay"),
            (self.phasor, "Phasor"),
            (self.regions, "Regions"),
        ):
            self.addTab(view, name)
        self.worker = Worker(self)
        self.worker.failed.connect(self._complain)
        self.phasor.selected.connect(self._light)
        self.regions.chosen.connect(self._show_label)

    @property
    def subject(self) -> Recording | Result | None:
        return None if self.image is None else self.image.metadata.get(KEY)

    def follow(self, image: Layer | None) -> None:
        """Turn to the input or the result that this layer belongs to."""
        before, self.image = self.subject, image
        if self.subject is not before:
            result = self.subject if isinstance(self.subject, Result) else None
            self.phasor.display(result)
            self.regions.display(result)
            self.decay.clear(INVITATION)

    def showEvent(self, event: QShowEvent) -> None:
        if self._on_press not in self._viewer.mouse_drag_callbacks:
            self._viewer.mouse_drag_callbacks.append(self._on_press)
        super().showEvent(event)

    def hideEvent(self, event: QHideEvent) -> None:
        if self._on_press in self._viewer.mouse_drag_callbacks:
            self._viewer.mouse_drag_callbacks.remove(self._on_press)
        super().hideEvent(event)

    def _on_press(self, viewer: Viewer, event: Any) -> Iterator[None]:
        active, start, position = (
            viewer.layers.selection.active,
            np.array(event.pos),
            event.position,
        )
        is_drawing = isinstance(active, Labels | Shapes) and active.mode not in (
            "pan_zoom",
            "pick",
            "select",
        )
        is_click = event.button == 1 and viewer.dims.ndisplay == 2 and not is_drawing
        yield
        while event.type == "mouse_move":
            is_click = is_click and np.abs(event.pos - start).max() <= _CLICK_REACH
            yield
        if is_click:
            try:
                self._show_position(position, active)
            except ValueError as error:
                self._complain(error)

    def _complain(self, error: Exception) -> None:
        self.decay.clear(f"No decay can be shown: {error}")
        self.setCurrentWidget(self.decay)

    def _show_position(self, position: Sequence[float], active: Layer | None) -> None:
        subject, image = self.subject, self.image
        if (
            subject is None
            or image is None
            or (index := _drawing.pixel_at(position, image)) is None
        ):
            return
        if active is not None and (region := _drawing.region_at(index, active, image)):
            self._show(region[0], lambda *_: region[1], None)
            return
        geometry = subject.geometry
        place = {
            axis: at
            for axis, at in zip(geometry.shown_axes, index, strict=True)
            if axis in geometry.axes
        }
        mapped = subject.dataset.isel(place) if isinstance(subject, Result) else None
        title = ", ".join(f"{axis} {at}" for axis, at in reversed(place.items())) or "The decay"

        def square(_: Recording, keywords: Keywords) -> Pixels:
            return _drawing.square(index, int(keywords.get("bin", 0)), geometry)

        self._show(title, square, mapped)

    def _show_label(self, label: int) -> None:
        def labelled(recording: Recording, keywords: Keywords) -> Pixels:
            if "labels" not in keywords:
                raise ValueError("the labels of this result were an array, and are in no file")
            return np.asarray(recording.image(keywords["labels"]) == label)

        if isinstance(self.subject, Result):
            self._show(f"Region {label}", labelled, self.subject.region(label))

    def _show(
        self, title: str, choose: Callable[[Recording, Keywords], Pixels], mapped: xr.Dataset | None
    ) -> None:
        subject, typed = self.subject, self._keywords()
        if subject is None:
            return

        def fit(_: object) -> xr.Dataset:
            if isinstance(subject, Result):
                recording, keywords, maps = subject.recording(), subject.keywords, subject.dataset
            else:
                recording, keywords, maps = subject, typed, None
            return recording.fit_sum(choose(recording, keywords), keywords, maps)

        def display(fitted: xr.Dataset) -> None:
            if self.subject is subject:
                self.decay.display(title, fitted, mapped)
                self.setCurrentWidget(self.decay)

        self.worker.start(fit, display)

    def _light(self) -> None:
        """The selection is a layer of labels, so it can be clicked, and serve as a mask or a region."""
        inside, layers, result = self.phasor.selection(), self._viewer.layers, self.phasor.result
        lit = self._lit if self._lit in layers else None
        if lit is not None and (inside is None or lit.data.shape != inside.shape):
            layers.remove(lit)
            lit = None
        if inside is None or result is None:
            return
        if lit is None:
            colours = {None: "transparent", 1: "magenta"}
            placement = _layers.placement(result.geometry)
            lit = self._viewer.add_labels(
                inside.astype(np.uint8), name=_LIT, colormap=colours, **placement
            )
        else:
            lit.data = inside.astype(np.uint8)
            if self.image is not None:
                _drawing.align(lit, self.image)
        self._lit = lit
