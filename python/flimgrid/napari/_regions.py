"""The table of regions."""

from __future__ import annotations

import csv
from pathlib import Path
from typing import Any

from qtpy.QtCore import QAbstractTableModel, QModelIndex, QPersistentModelIndex, Qt, Signal
from qtpy.QtWidgets import QFileDialog, QTableView, QVBoxLayout, QWidget

from ._data import Result, quantities
from ._form import button, row
from ._plots import text_label

Index = QModelIndex | QPersistentModelIndex
_ROOT, _DISPLAY = QModelIndex(), Qt.ItemDataRole.DisplayRole


def _shortened(cell: str) -> str:
    try:
        return cell if cell.lstrip("-").isdigit() else f"{float(cell):.4g}"
    except ValueError:
        return cell


class _Table(QAbstractTableModel):
    """The columns that are read at a glance. The saved file has all."""

    def __init__(self, result: Result | None, parent: QWidget) -> None:
        super().__init__(parent)
        self.rows, self._header = (result.rows, result.header) if result else ([], [])
        wanted = ["label", "pixels", "photons"]
        for name in quantities(result.dataset) if result else []:
            wanted += [f"{name}_{part}{unit}" for part in ("mean", "sd") for unit in ("", "_ns")]
        wanted += ["p_value", "flags"]
        self._columns = [self._header.index(name) for name in wanted if name in self._header]

    def rowCount(self, parent: Index = _ROOT) -> int:
        return len(self.rows)

    def columnCount(self, parent: Index = _ROOT) -> int:
        return len(self._columns)

    def data(self, index: Index, role: int = _DISPLAY) -> Any:
        cell = self.rows[index.row()][self._columns[index.column()]]
        return _shortened(cell) if role == _DISPLAY else None

    def headerData(self, section: int, orientation: Qt.Orientation, role: int = _DISPLAY) -> Any:
        is_heading = role == _DISPLAY and orientation == Qt.Orientation.Horizontal
        return self._header[self._columns[section]] if is_heading else None


class RegionsView(QWidget):
    #: With the label, which may exceed Qt's integers.
    chosen = Signal(object)

    def __init__(self) -> None:
        super().__init__()
        self._result: Result | None = None
        self.table, self.note = QTableView(), text_label()
        self.table.setSelectionBehavior(QTableView.SelectionBehavior.SelectRows)
        self.table.verticalHeader().hide()
        self.table.doubleClicked.connect(self._choose)
        self.save = button("Save…", self._save)
        layout = QVBoxLayout(self)
        layout.setContentsMargins(2, 2, 2, 2)
        layout.addWidget(self.table)
        layout.addWidget(row(self.note, self.save))
        self.display(None)

    def display(self, result: Result | None) -> None:
        self._result = result if result and result.rows else None
        if earlier := self.table.model():
            earlier.deleteLater()
        self.table.setModel(_Table(self._result, self))
        self.table.resizeColumnsToContents()
        self.save.setEnabled(self._result is not None)
        self.note.setText(
            "Double-click a region for its decay."
            if self._result
            else "Draw labels or shapes, choose their layer under Regions, and fit."
        )

    def _choose(self, index: QModelIndex) -> None:
        if self._result:
            self.chosen.emit(int(self._result.rows[index.row()][0]))

    def _save(self) -> None:
        """The file is that of ``flimgrid report --csv``."""
        if self._result is None:
            return
        name = f"{Path(self._result.dataset.attrs['input']).stem}_regions.csv"
        if not (
            path := QFileDialog.getSaveFileName(self, "Save the regions", name, "CSV (*.csv)")[0]
        ):
            return
        try:
            with open(path, "w", newline="", encoding="utf-8") as file:
                csv.writer(file, lineterminator="\n").writerows(
                    [self._result.header, *self._result.rows]
                )
        except OSError as error:
            self.note.setText(f"{path} cannot be written: {error.strerror}. Is it open elsewhere?")
        else:
            self.note.setText(f"Saved as {path}")
