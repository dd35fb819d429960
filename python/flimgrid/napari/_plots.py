"""The decay, fit, residuals and posterior of a pixel or a region."""

from __future__ import annotations

import json
from typing import Any

import numpy as np
import pyqtgraph as pg
import xarray as xr
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QComboBox, QLabel, QVBoxLayout, QWidget

from ._data import quantities, with_unit
from ._form import row

# The colours of the report, on white as there, so that they serve under any theme.
INK, BLUE, VERMILION, GREEN = "#222222", "#0072b2", "#d55e00", "#009e73"

INVITATION = "Click a pixel. To click a region, first select its layer of labels or shapes."


def text_label(text: str = "") -> QLabel:
    """For text that may hold names of files and layers, which must not be read as markup."""
    label = QLabel(text)
    label.setTextFormat(Qt.TextFormat.PlainText)
    label.setWordWrap(True)
    label.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
    return label


def canvas() -> Any:
    made = pg.GraphicsLayoutWidget()
    made.setBackground("w")
    made.setAntialiasing(True)
    made.ci.setSpacing(0)
    made.setMinimumHeight(240)
    return made


def add_plot(to: Any, left: str, bottom: str | None) -> Any:
    plot = to.addPlot()
    to.nextRow()
    for side, title in (("left", left), ("bottom", bottom)):
        axis = plot.getAxis(side)
        axis.setPen(INK)
        axis.setTextPen(INK)
        axis.enableAutoSIPrefix(False)
        axis.setLabel(title)
    plot.getAxis("left").setWidth(52)
    return plot


def _estimate(posterior: xr.Dataset, name: str) -> str:
    mean, sd, lower, upper = (
        float(posterior[f"{name}_{part}"]) for part in ("mean", "sd", "lower", "upper")
    )
    if np.isnan(mean):
        return "not fitted"
    digits = int(np.clip(1 - np.floor(np.log10(max(sd, 1e-7))), 2, 7))
    return f"{mean:.{digits}f} ± {sd:.{digits}f}  ({lower:.{digits}f} to {upper:.{digits}f})"


class DecayView(QWidget):
    def __init__(self) -> None:
        super().__init__()
        self.fitted: xr.Dataset | None = None
        self._mapped: xr.Dataset | None = None
        self.title = text_label(INVITATION)
        self.estimate, self.quantity = text_label(), QComboBox()
        self.quantity.setMinimumWidth(130)
        self.quantity.activated.connect(self._show_posterior)
        plots = canvas()
        self._decay = add_plot(plots, "photons", None)
        self._residuals = add_plot(plots, "residual (σ)", "time (ns)")
        self._posterior = add_plot(plots, "posterior", "")
        for index, share in enumerate((5, 3, 3)):
            plots.ci.layout.setRowStretchFactor(index, share)
        self._decay.setLogMode(y=True)
        self._decay.getAxis("bottom").setStyle(showValues=False)
        self._posterior.getAxis("left").setStyle(showValues=False)
        self._residuals.setXLink(self._decay)
        self._decay.addLegend(offset=(-2, 1), labelTextColor=INK, colCount=3)
        dots = {"pen": None, "symbol": "o", "symbolSize": 3, "symbolPen": None}
        self.curves = {
            "counts": self._decay.plot(name="counts", symbolBrush=BLUE, **dots),
            "fit": self._decay.plot(name="fit", pen=pg.mkPen(VERMILION, width=2), connect="finite"),
            "irf": self._decay.plot(name="IRF", pen=GREEN, connect="finite"),
            "residuals": self._residuals.plot(pen=BLUE, connect="finite"),
            "posterior": self._posterior.plot(pen=BLUE, fillLevel=0, brush=BLUE + "50"),
        }
        self._residuals.addLine(y=0, pen="#a0a0a0")
        self._interval = pg.LinearRegionItem(movable=False, brush="#00000012", pen="#a0a0a0")
        self._posterior.addItem(self._interval)
        self._interval.hide()
        layout = QVBoxLayout(self)
        layout.setContentsMargins(2, 2, 2, 2)
        layout.addWidget(self.title)
        layout.addWidget(plots, stretch=1)
        layout.addWidget(row(self.estimate, self.quantity))

    def clear(self, message: str) -> None:
        self.fitted = None
        self.title.setText(message)
        self.estimate.clear()
        self._interval.hide()
        for curve in self.curves.values():
            curve.setData([], [])

    def display(self, title: str, fitted: xr.Dataset, mapped: xr.Dataset | None) -> None:
        """`fitted` is the fit of one histogram, and `mapped` what the result holds for it."""
        self.fitted, self._mapped = fitted, mapped
        time, counts, fit, irf = (
            fitted[f"pooled_{name}"].values for name in ("time", "decay", "fit", "irf")
        )
        seen = counts > 0
        irf = irf * counts.max() / (irf.max() or 1)
        least = counts[seen].min() / 2 if seen.any() else 1
        self.curves["counts"].setData(time[seen], counts[seen])
        for name, values, floor in (("fit", fit, least / 100), ("irf", irf, least)):
            shown = np.where(values >= floor, values, np.nan)
            self.curves[name].setData(*((time, shown) if np.isfinite(shown).any() else ([], [])))
        residuals = (counts - fit) / np.sqrt(np.where(fit > 0, fit, np.nan))
        self.curves["residuals"].setData(*((time, residuals) if seen.any() else ([], [])))
        for plot in (self._decay, self._residuals, self._posterior):
            plot.enableAutoRange()

        facts = [title, f"{float(fitted['photons']):,.0f} photons"]
        if np.isfinite(p_value := float(fitted["p_value"])):
            facts.append(f"p = {p_value:.2g}")
        flags = (fitted if mapped is None else mapped)["flags"]
        facts += [own for own in flags.attrs["flag_meanings"].split() if flags & flags.attrs[own]]
        self.title.setText(" · ".join(facts))
        before = self.quantity.currentText()
        self.quantity.clear()
        self.quantity.addItems(quantities(fitted))
        self.quantity.setCurrentIndex(max(self.quantity.findText(before), 0))
        self._show_posterior()

    def _show_posterior(self, *_: object) -> None:
        if self.fitted is None:
            return
        name, mapped = self.quantity.currentText(), self._mapped
        summarised = mapped if mapped is not None and f"{name}_mean" in mapped else self.fitted
        drawn = summarised if f"{name}_marginal" in summarised else self.fitted
        edges, shares = drawn[f"{name}_marginal_edges"].values, drawn[f"{name}_marginal"].values
        ends = [float(summarised[f"{name}_{end}"]) for end in ("lower", "upper")]
        is_fitted = bool(np.isfinite([*ends, *shares]).all())
        # The end bins also hold all that lies beyond them, so they show no density.
        curve = ((edges[1:-2] + edges[2:-1]) / 2, shares[1:-1]) if is_fitted else ([], [])
        self.curves["posterior"].setData(*curve)
        self._interval.setVisible(is_fitted)
        if is_fitted:
            self._interval.setRegion(ends)
        self._posterior.setLabel("bottom", with_unit(name, drawn[f"{name}_mean"]))
        text = _estimate(summarised, name)
        prior = json.loads(summarised.attrs["settings"]).get("prior", "uniform")
        if drawn is not summarised and prior != "uniform" and "label" not in summarised.coords:
            text += (
                "\nThese use the learned prior, the curve a uniform one; `marginals` stores theirs."
            )
        self.estimate.setText(text)
