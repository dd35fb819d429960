"""The settings of a fit. The fields are made from the engine's flags, so a new flag shows by itself."""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any

from napari.layers import Layer
from qtpy.QtCore import Signal
from qtpy.QtWidgets import (
    QCheckBox,
    QComboBox,
    QFileDialog,
    QFormLayout,
    QHBoxLayout,
    QLabel,
    QLineEdit,
    QPushButton,
    QWidget,
)
from superqt import QCollapsible

from .. import _core
from ._data import Keywords

if TYPE_CHECKING:
    from .._core import Flag

#: The flags that are always in sight, with their labels. The others are folded away under their names.
_MAIN = {
    "irf": "IRF",
    "tau_short": "Short lifetime",
    "tau_middle": "Middle lifetime",
    "tau_long": "Long lifetime",
    "tau": "Lifetime",
    "prior": "Prior",
}
_HINTS = {
    "irf": "the input's own; a file; or: estimate",
    "tau_short": "from the image; or ns: 0.6, 0.1:1.5",
    "tau_long": "from the image; or ns: 2.8, 1.5:5",
    "tau_middle": "ns: 1.5, or a range",
    "tau": "ns: 2.5, or a range",
}
_MODELS = {
    "Two lifetimes": ("tau_short", "tau_long"),
    "One lifetime": ("tau",),
    "Three lifetimes": ("tau_short", "tau_middle", "tau_long"),
}
#: These select their models, so they need a value. The ranges cover the usual dyes and proteins.
_REQUIRED = {"tau": "0.1:10", "tau_middle": "0.5:3"}


def row(*widgets: QWidget) -> QWidget:
    """Side by side. The first takes the spare room."""
    together = QWidget()
    layout = QHBoxLayout(together)
    layout.setContentsMargins(0, 0, 0, 0)
    for index, widget in enumerate(widgets):
        layout.addWidget(widget, stretch=int(index == 0))
    return together


def button(text: str, action: Callable[[], object]) -> QPushButton:
    made = QPushButton(text)
    made.clicked.connect(lambda: action())
    return made


def path_of(text: str) -> str:
    """A path as it was typed or pasted. The command may be run from any folder."""
    text = text.strip().strip('"')
    return (
        text
        if text in ("", "estimate") or "{" in text
        else os.path.abspath(os.path.expanduser(text))
    )


class Field:
    """The editor of one flag."""

    def __init__(self, flag: Flag, changed: Callable[[], None]) -> None:
        self.flag = flag
        default = re.search(r"\[default: (.*)]", flag["help"])
        self.editor: QCheckBox | QComboBox | QLineEdit
        if flag["kind"] == "switch":
            self.editor = QCheckBox()
            self.editor.toggled.connect(changed)
        elif flag["kind"] == "choice":
            self.editor = QComboBox()
            is_named = default and default[1] in flag["choices"]
            first = default[1] if default and is_named else "default"
            self.editor.addItems([first, *(own for own in flag["choices"] if own != first)])
            self.editor.currentIndexChanged.connect(changed)
        else:
            self.editor = QLineEdit()
            self.editor.setPlaceholderText(_HINTS.get(flag["name"], flag["form"]))
            self.editor.textChanged.connect(changed)
        self.editor.setObjectName(flag["name"])
        self.editor.setToolTip(flag["help"])
        is_file = flag["kind"] == "file"
        self.widget = row(self.editor, button("…", self._browse)) if is_file else self.editor

    def _browse(self) -> None:
        if path := QFileDialog.getOpenFileName(self.editor, self.flag["name"])[0]:
            self.set(path)

    def get(self) -> Any:
        """Something false if the flag is not given."""
        if isinstance(self.editor, QCheckBox):
            return self.editor.isChecked()
        if isinstance(self.editor, QComboBox):
            return self.editor.currentIndex() and self.editor.currentText()
        text = self.editor.text().strip()
        if self.flag["kind"] == "list":
            return re.findall(r"[^\s,;]+", text)
        return path_of(text) if self.flag["kind"] == "file" else text

    def set(self, value: Any) -> None:
        if isinstance(self.editor, QCheckBox):
            self.editor.setChecked(bool(value))
        elif isinstance(self.editor, QComboBox):
            self.editor.setCurrentIndex(max(self.editor.findText(str(value)), 0))
        else:
            self.editor.setText("" if value is None else str(value))


class LayerChoice(QComboBox):
    """One of the viewer's layers, or none."""

    def __init__(self, name: str, nothing: str | None) -> None:
        super().__init__()
        self.setObjectName(name)
        self.setSizeAdjustPolicy(QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon)
        self._first: list[Layer | None] = [None] if nothing else []
        self._nothing, self._layers = nothing or "", list(self._first)
        self.offer([])

    @property
    def layer(self) -> Layer | None:
        return self._layers[self.currentIndex()] if self.count() else None

    def choose(self, layer: Layer) -> None:
        self.setCurrentIndex(self._layers.index(layer))

    def offer(self, layers: Iterable[Layer]) -> None:
        before = self.layer
        self.blockSignals(True)
        self._layers = [*self._first, *layers]
        self.clear()
        self.addItems([self._nothing if own is None else own.name for own in self._layers])
        self.setCurrentIndex(self._layers.index(before) if before in self._layers else 0)
        self.blockSignals(False)
        if self.layer is not before:
            self.currentIndexChanged.emit(self.currentIndex())


class Form(QWidget):
    changed = Signal()

    def __init__(self, open_file: Callable[[], None]) -> None:
        super().__init__()
        self.input = LayerChoice("input", None)
        self.images = {name: LayerChoice(name, "none") for name in ("mask", "labels")}
        self.images["mask"].setToolTip("Only pixels that are painted or inside a shape are fitted")
        self.images["labels"].setToolTip("Each label or shape is also fitted as a region")
        self.model = QComboBox()
        self.model.addItems(list(_MODELS))
        self.output, self.force = QLineEdit(), QCheckBox("replace")
        self.output.setPlaceholderText("not saved")
        flags = (flag for flag in _core.describe_flags() if flag["name"] not in self.images)
        self.fields = {flag["name"]: Field(flag, self._tell) for flag in flags}
        self.fields["phasor"].set(True)
        for name, value in _REQUIRED.items():
            self.fields[name].set(value)

        self._layout = layout = QFormLayout(self)
        layout.setContentsMargins(0, 0, 4, 0)
        layout.setVerticalSpacing(3)
        layout.setFieldGrowthPolicy(QFormLayout.FieldGrowthPolicy.AllNonFixedFieldsGrow)
        layout.addRow("Image", row(self.input, button("Open…", open_file)))
        for name, label in _MAIN.items():
            if name == "tau_short":
                layout.addRow("Model", self.model)
            if name in self.fields:
                layout.addRow(label, self.fields[name].widget)
        layout.addRow("Mask", self.images["mask"])
        layout.addRow("Regions", self.images["labels"])
        layout.addRow("Save as", row(self.output, button("…", self._choose_output), self.force))
        self.more = QCollapsible("More settings")
        self.more.addWidget(self._folded())
        layout.addRow(self.more)

        for choice in (self.input, self.model, *self.images.values()):
            choice.currentIndexChanged.connect(self._tell)
        self.output.textChanged.connect(self._tell)
        self.force.toggled.connect(self._tell)
        self.model.currentIndexChanged.connect(self._show_model)
        self._show_model()

    def _tell(self, *_: object) -> None:
        self.changed.emit()

    def _folded(self) -> QWidget:
        folded = QWidget()
        layout = QFormLayout(folded)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.setVerticalSpacing(3)
        groups: dict[str, list[str]] = {}
        for name, field in self.fields.items():
            if name not in _MAIN:
                groups.setdefault(field.flag["heading"], []).append(name)
        for heading, names in groups.items():
            layout.addRow(QLabel(f"<b>{heading}</b>"))
            for name in names:
                layout.addRow(name, self.fields[name].widget)
        return folded

    def _unused(self) -> set[str]:
        return {name for names in _MODELS.values() for name in names} - {
            *_MODELS[self.model.currentText()]
        }

    def _show_model(self, *_: object) -> None:
        for name in (name for names in _MODELS.values() for name in names):
            editor = self.fields[name].widget
            for widget in (editor, self._layout.labelForField(editor)):
                widget.setHidden(name in self._unused())

    def _choose_output(self) -> None:
        if path := QFileDialog.getSaveFileName(self, "Save the result", filter="HDF5 (*.h5)")[0]:
            self.output.setText(path)
            # The dialog has asked.
            self.force.setChecked(os.path.exists(path))

    def keywords(self) -> Keywords:
        """Those of the fields. The mask and the labels are layers, and are not among them."""
        values = {
            name: own.get() for name, own in self.fields.items() if name not in self._unused()
        }
        for name in values.keys() & _REQUIRED.keys():
            values[name] = values[name] or _REQUIRED[name]
        return {name: value for name, value in values.items() if value}

    def unfold_for(self, message: str) -> QWidget | None:
        """The first field that an error speaks of, unfolded."""
        names = [name for name in re.findall(r"`(\w+)`", message) if name in self.fields]
        if any(name not in _MAIN for name in names):
            self.more.expand(animate=False)
        return self.fields[names[0]].editor if names else None
