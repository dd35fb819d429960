"""The phasor plot, with an ellipse that lights the pixels inside it."""

from __future__ import annotations

import numpy as np
import pyqtgraph as pg
from numpy.typing import NDArray
from qtpy.QtCore import QRectF, Signal
from qtpy.QtWidgets import QCheckBox, QVBoxLayout, QWidget

from ._data import Result
from ._form import row
from ._plots import INK, VERMILION, add_plot, canvas, text_label

#: As in the report: the semicircle with room for noise, in squares of 0.01.
_RANGES, _CELLS = ((-0.1, 1.1), (-0.1, 0.7)), (120, 80)
_BLUES = pg.ColorMap([0, 0.004, 0.5, 1], ["#ffffff", "#d9e8f5", "#559fcd", "#08306b"])


class PhasorView(QWidget):
    selected = Signal()

    def __init__(self) -> None:
        super().__init__()
        self.result: Result | None = None
        self.note, self.selecting = text_label(), QCheckBox("Select")
        self.selecting.setToolTip("Move and stretch the ellipse to light its pixels in the image")
        plots = canvas()
        self._plot = plot = add_plot(plots, "s", "g")
        plot.setAspectLocked()
        self._density = pg.ImageItem(axisOrder="col-major")
        self._density.setLookupTable(_BLUES.getLookupTable(nPts=256))
        plot.addItem(self._density)
        angles = np.linspace(0, np.pi, 91)
        plot.plot(0.5 + 0.5 * np.cos(angles), 0.5 * np.sin(angles), pen=INK)
        self.lifetimes = plot.plot(pen=VERMILION, symbol="o", symbolBrush=VERMILION, symbolPen=None)
        self._names: list[pg.TextItem] = []
        pens = {name: pg.mkPen(INK, width=2) for name in ("pen", "handlePen")}
        pens |= {name: pg.mkPen(VERMILION, width=2) for name in ("hoverPen", "handleHoverPen")}
        self.ellipse = pg.EllipseROI((0, 0), (0.12, 0.12), **pens)
        self.ellipse.hide()
        plot.addItem(self.ellipse, ignoreBounds=True)
        plot.setRange(xRange=_RANGES[0], yRange=_RANGES[1], padding=0)
        self.ellipse.sigRegionChangeFinished.connect(self._tell)
        self.selecting.toggled.connect(self.ellipse.setVisible)
        self.selecting.toggled.connect(self._tell)
        layout = QVBoxLayout(self)
        layout.setContentsMargins(2, 2, 2, 2)
        layout.addWidget(plots, stretch=1)
        layout.addWidget(row(self.note, self.selecting))
        self.display(None)

    def _tell(self, *_: object) -> None:
        self.selected.emit()

    def display(self, result: Result | None) -> None:
        self.result = result if result and "phasor_g" in result.dataset else None
        self.selecting.setEnabled(self.result is not None)
        while self._names:
            self._plot.removeItem(self._names.pop())
        if self.result is None:
            self._density.clear()
            self.lifetimes.setData([], [])
            self.note.setText("Fit with `phasor` on, to see the phasors of the pixels.")
            self.selecting.setChecked(False)
            return
        dataset, period_ns = self.result.dataset, self.result.json("calibration")["period_ns"]
        g, s = (dataset[f"phasor_{part}"].values.ravel() for part in "gs")
        counts = np.log1p(np.histogram2d(g, s, _CELLS, _RANGES)[0])
        self._density.setImage(counts, levels=(0, counts.max() or 1))
        (left, right), (bottom, top) = _RANGES
        self._density.setRect(QRectF(left, bottom, right - left, top - bottom))
        lifetimes = sorted(self.result.lifetimes().values())
        places = [1 / (1 - 2j * np.pi * ns / period_ns) for ns in lifetimes]
        self.lifetimes.setData(
            *([part(z) for z in places + places[:1]] for part in (np.real, np.imag))
        )
        for ns, place in zip(lifetimes, places, strict=True):
            self._names.append(pg.TextItem(f"{ns:.3g} ns", INK, anchor=(place.real < 0.5, 1)))
            self._names[-1].setPos(place.real, place.imag)
            self._plot.addItem(self._names[-1], ignoreBounds=True)
        self.note.setText(
            f"All planes, at {1e3 / period_ns:.4g} MHz. The fitted lifetimes are red."
        )
        pooled = np.nan_to_num([float(dataset[f"pooled_phasor_{part}"]) for part in "gs"])
        if not self.selecting.isChecked():
            self.ellipse.setPos(pooled - np.array(self.ellipse.size()) / 2, finish=False)
        self._tell()

    def selection(self) -> NDArray[np.bool_] | None:
        """The pixels inside the ellipse, as a layer holds them."""
        if self.result is None or not self.selecting.isChecked():
            return None
        g, s = (self.result.dataset[f"phasor_{part}"].values for part in "gs")
        # The ellipse turns about the corner of its box.
        turn = np.exp(-1j * np.radians(self.ellipse.angle()))
        own = (g + 1j * s - complex(*self.ellipse.pos())) * turn
        width, height = self.ellipse.size()
        inside = np.hypot(2 * own.real / width - 1, 2 * own.imag / height - 1) <= 1
        return self.result.geometry.shown(inside)
