"""The widget that fits an image."""

from __future__ import annotations

import tempfile
from pathlib import Path
from typing import Any

import napari
from napari.layers import Image, Labels, Layer, Shapes
from qtpy.QtCore import QSize, Qt, QTimer
from qtpy.QtWidgets import (
    QApplication,
    QFileDialog,
    QFrame,
    QLineEdit,
    QPlainTextEdit,
    QProgressBar,
    QScrollArea,
    QSplitter,
    QVBoxLayout,
    QWidget,
)

from .. import _api
from . import _command, _drawing, _layers, _reader
from ._data import KEY, SELECTION, Keywords, Recording, Result
from ._form import Form, button, path_of, row
from ._inspector import Inspector
from ._layers import LayerData
from ._task import Cancelled, Progress, Worker

_STEPS = 1000


class FitWidget(QSplitter):
    def __init__(self, napari_viewer: napari.viewer.Viewer) -> None:
        super().__init__(Qt.Orientation.Vertical)
        # napari hands plugins a proxy, whose layers would not be the layers of its events.
        self._viewer = getattr(napari_viewer, "__wrapped__", napari_viewer)
        #: The latest result of each input, whose layers the next one replaces.
        self._latest: dict[Path, Result] = {}
        #: The input of each result that this widget has saved.
        self._saved: dict[Path | None, Path] = {}
        self.form = Form(self._open)
        self.inspector = Inspector(self._viewer, self.form.keywords)
        self.worker = Worker(self)
        self.start, self.cancel = button("Fit", self._fit), button("Cancel", self.worker.cancel)
        self.progress, self.command, self.messages = QProgressBar(), QLineEdit(), QPlainTextEdit()
        self._scroll, self._scroll_soon = QScrollArea(), QTimer(self)
        self._scroll_soon.setSingleShot(True)
        self._scroll_soon.timeout.connect(self._scroll_to_focus)
        self.copy = button("Copy", self._copy)
        self._arrange()

        self.worker.busy_changed.connect(self._show_busy)
        self.worker.progressed.connect(self._show_progress)
        self.worker.failed.connect(self._complain)
        self.form.changed.connect(self.command.clear)
        self.form.input.currentIndexChanged.connect(self._on_input)
        for choice in self.form.images.values():
            choice.currentIndexChanged.connect(self._align)
        layers = self._viewer.layers
        layers.events.inserted.connect(self._on_inserted)
        for event in (layers.events.removed, layers.events.renamed):
            event.connect(self._on_layers)
        layers.selection.events.active.connect(self._on_active)
        self._on_layers()
        self._on_active()
        self._show_busy(False)
        self.messages.setPlainText(
            "Drop a FLIM file on the viewer, or try File › Open Sample › flimgrid."
        )

    def _arrange(self) -> None:
        self.command.setReadOnly(True)
        self.command.setPlaceholderText("the same fit as a command")
        self.messages.setReadOnly(True)
        self.messages.setFixedHeight(5 * self.fontMetrics().lineSpacing())
        scroll, upper = self._scroll, QWidget()
        scroll.setWidget(self.form)
        scroll.setWidgetResizable(True)
        scroll.setFrameShape(QFrame.Shape.NoFrame)
        layout = QVBoxLayout(upper)
        layout.setContentsMargins(4, 4, 4, 4)
        layout.setSpacing(3)
        layout.addWidget(scroll, stretch=1)
        layout.addWidget(row(self.progress, self.start, self.cancel))
        layout.addWidget(self.messages)
        layout.addWidget(row(self.command, self.copy))
        self.addWidget(upper)
        self.addWidget(self.inspector)
        self.setSizes([520, 480])

    def sizeHint(self) -> QSize:
        return QSize(460, 900)

    def _on_layers(self, *_: object) -> None:
        layers = list(self._viewer.layers)
        self.form.input.offer(own for own in layers if isinstance(own.metadata.get(KEY), Recording))
        for choice in self.form.images.values():
            choice.offer(filter(_drawing.can_select, layers))
        if self.inspector.image not in layers:
            ours = [layer for layer in layers if KEY in layer.metadata]
            same = [layer for layer in ours if layer.metadata[KEY] is self.inspector.subject]
            self.inspector.follow((same or ours or [None])[-1])

    def _on_inserted(self, event: Any) -> None:
        self._on_layers()
        if isinstance(event.value.metadata.get(KEY), Recording):
            self.form.input.choose(event.value)

    def _on_active(self, *_: object) -> None:
        layer = self._viewer.layers.selection.active
        if layer is not None and KEY in layer.metadata:
            self.inspector.follow(layer)

    def _on_input(self, *_: object) -> None:
        if (layer := self.form.input.layer) is not None:
            for name in SELECTION:
                self.form.fields[name].set(layer.metadata[KEY].selection.get(name))
            self._align()

    def _align(self, *_: object) -> None:
        for choice in self.form.images.values():
            if choice.layer is not None and self.form.input.layer is not None:
                _drawing.align(choice.layer, self.form.input.layer)

    def _show_busy(self, is_busy: bool) -> None:
        self.start.setEnabled(not is_busy)
        self.cancel.setEnabled(is_busy)
        self.progress.setRange(0, 0 if is_busy else _STEPS)
        self.progress.reset()

    def _show_progress(self, done: int, total: int) -> None:
        # Until the first pixel is done the file is being read and calibrated, for which there is no measure.
        if done:
            self.progress.setRange(0, _STEPS)
            self.progress.setValue(_STEPS * done // max(total, done))

    def _tell(self, lines: list[str], colour: str | None = None) -> None:
        self.messages.setPlainText("\n".join(lines))
        self.messages.setStyleSheet(f"border: 1px solid {colour}" if colour else "")

    def _complain(self, error: Exception) -> None:
        if isinstance(error, Cancelled):
            self._tell(["Cancelled."])
            return
        self._tell([f"Error: {error}".replace("give `force`", "tick `replace`")], "#d55e00")
        if field := self.form.unfold_for(str(error)):
            field.setFocus()
            # The form has to be laid out anew before the field has a place.
            self._scroll_soon.start(50)

    def _scroll_to_focus(self) -> None:
        if field := self.form.focusWidget():
            self._scroll.ensureWidgetVisible(field)

    def _place(self, new: LayerData, stale: dict[str, Layer]) -> Layer:
        """Refills the stale layer of that name if there is one, which is far quicker than a new one."""
        data, arguments, _ = new
        layer = stale.get(arguments["name"])
        if layer is None or layer.data.shape != data.shape:
            return self._viewer.add_layer(Layer.create(*new))
        del stale[layer.name]
        layer.data, layer.metadata = data, arguments["metadata"]
        layer.scale, layer.units = arguments.get("scale"), arguments.get("units")
        if limits := arguments.get("contrast_limits"):
            layer.contrast_limits_range = limits
            layer.contrast_limits = limits
        return layer

    def _add(self, layers: list[LayerData], replaced: Result | None = None) -> None:
        viewer = self._viewer
        drawn = [
            own
            for own in viewer.layers
            if isinstance(own, Labels | Shapes) and KEY not in own.metadata
        ]
        stale = {
            own.name: own for own in viewer.layers if replaced and own.metadata.get(KEY) is replaced
        }
        added = [self._place(layer, stale) for layer in layers]
        for layer in stale.values():
            viewer.layers.remove(layer)
        # From the bottom up: the maps, the photons that shade them, and the labels and shapes.
        for group in (added[:-1], added[-1:], drawn):
            places = [at for at, layer in enumerate(viewer.layers) if layer in group]
            viewer.layers.move_multiple(places, len(viewer.layers))
        shown = next((layer for layer in reversed(added[:-1]) if layer.visible), added[-1])
        viewer.layers.selection.active = shown
        self.inspector.follow(shown)
        if isinstance(shown, Image) and len(added) > 1:
            shown.colorbar.visible = True
        if shown.metadata[KEY].geometry.pixel_size_um:
            viewer.canvas.overlays.scale_bar.visible = True

    def _open(self) -> None:
        """Unlike a drop, this reads with the form's `channel`, `axes` and so on."""
        if self.worker.is_busy or not (
            path := QFileDialog.getOpenFileName(self, "Open a FLIM image")[0]
        ):
            return
        keywords = self.form.keywords()
        self._tell([f"Reading {path}"])

        def show(layers: list[LayerData]) -> None:
            self._add(layers)
            self._tell([f"Opened {path}"])

        self.worker.start(lambda _: _reader.read(path, keywords), show)

    def _request(self) -> tuple[Path, Keywords, Path | None, bool] | None:
        """The input, keywords, output and `force` of the form, which it also shows as a command."""
        if (image := self.form.input.layer) is None:
            self._tell(["There is no image to fit. Drop a FLIM file on the viewer, or open one."])
            return None
        recording, keywords = image.metadata[KEY], self.form.keywords()
        output = Path(text) if (text := path_of(self.form.output.text())) else None
        try:
            if output and not output.parent.is_dir():
                raise OSError(f"the folder {output.parent} does not exist; create it first")
            folder = output.parent if output else _command.cache_folder()
            for name, choice in self.form.images.items():
                if choice.layer is not None:
                    values = recording.geometry.stored(_drawing.as_labels(choice.layer, image))
                    stem = f"{recording.path.stem}_{name}"
                    keywords[name] = str(_command.save_image(values.squeeze(), folder, stem))
        except (OSError, ValueError) as error:
            self._complain(error)
            return None
        # Trying other settings replaces the result that this widget has just saved.
        force = self.form.force.isChecked() or self._saved.get(output) == recording.path
        named = output or Path(f"{recording.path.stem}_fit.h5")
        self.command.setText(_command.command(recording.path, keywords, named, force))
        self.command.setCursorPosition(0)
        return recording.path, keywords, output, force

    def _copy(self) -> None:
        if self._request():
            QApplication.clipboard().setText(self.command.text())

    def _fit(self) -> None:
        if (request := self._request()) is None:
            return
        path, keywords, output, force = request
        self._tell([f"Fitting {path.name}"])

        def work(progress: Progress) -> tuple[Result, list[LayerData]]:
            with tempfile.TemporaryDirectory(prefix="flimgrid-") as folder:
                file = output or Path(folder, "result.h5")
                more: Keywords = {
                    "output": file,
                    "force": force,
                    "quiet": True,
                    "progress": progress,
                }
                result = Result.open(file, _api.fit(path, **keywords, **more))
            return result, _layers.of_result(result, path.stem)

        self.worker.start(work, lambda done: self._show_result(path, output, *done))

    def _show_result(
        self, path: Path, output: Path | None, result: Result, layers: list[LayerData]
    ) -> None:
        self._add(layers, self._latest.get(path))
        self._latest[path] = result
        if output:
            self._saved[output] = path

        flags = result.dataset["flags"]
        counts = {
            name: int(((flags & flags.attrs[name]) > 0).sum())
            for name in flags.attrs["flag_meanings"].split()
        }
        fitted = f"Fitted {flags.size - counts.pop('not_fitted'):,} of {flags.size:,} pixels"
        summary = "; ".join(
            [fitted, *(f"{count:,} {name}" for name, count in counts.items() if count)]
        )
        warnings = [f"Warning: {text}" for text in result.json("warnings")]
        self._tell(
            [*warnings, f"{summary}.", *result.json("notes")], "#e69f00" if warnings else None
        )
