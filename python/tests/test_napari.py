"""The plugin in a real napari window, driven by Qt's mouse events. Without a display, use xvfb-run."""

import gc
import os
import shlex
import subprocess
import sys
from pathlib import Path

import flimgrid
import napari
import numpy as np
import pytest
import xarray as xr
from conftest import FIXED, command
from flimgrid import _core
from qtpy.QtCore import QPoint, Qt
from qtpy.QtWidgets import QApplication, QFileDialog

PATIENCE_MS = 120_000
CASES = Path(__file__).parents[2] / "tests" / "data" / "cases"


@pytest.fixture(scope="module")
def window(qapp, tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        for name in ("XDG_CACHE_HOME", "XDG_CONFIG_HOME"):
            patch.setenv(name, str(tmp_path_factory.mktemp("home")))
        viewer = napari.Viewer()
        viewer.window.resize(1400, 1000)
        # napari collects garbage for every layer that it removes, which would take most of the time.
        gc.freeze()
        yield viewer
        gc.unfreeze()
        viewer.close()


class User:
    def __init__(self, viewer, qtbot):
        self.viewer, self.qtbot = viewer, qtbot
        _, self.widget = viewer.window.add_plugin_dock_widget("flimgrid", "Fit lifetimes")
        self.form, self.inspector = self.widget.form, self.widget.inspector
        qtbot.waitUntil(self.inspector.isVisible)
        self.type(**FIXED)

    def type(self, **keywords):
        for name, value in keywords.items():
            self.form.fields[name].set(value)

    def open(self, path):
        return self.viewer.open(path, plugin="flimgrid")

    def press(self, button):
        self.qtbot.mouseClick(button, Qt.MouseButton.LeftButton)

    def wait(self, worker):
        self.qtbot.waitUntil(lambda: not worker.is_busy, timeout=PATIENCE_MS)

    def fit(self):
        self.press(self.widget.start)
        self.wait(self.widget.worker)
        return self.widget.messages.toPlainText()

    def click(self, y, x):
        """Clicks the canvas where it shows this pixel, and gives the fit that appears."""
        self.viewer.reset_view()
        self.qtbot.wait(50)
        canvas = self.viewer.window._qt_viewer.canvas
        world = self.inspector.image.data_to_world([0] * (self.inspector.image.ndim - 2) + [y, x])
        to_canvas = canvas.view.transform * canvas.view.scene.transform
        place = QPoint(*(round(at) for at in to_canvas.map(world[:-3:-1])[:2]))
        self.inspector.decay.clear("")
        self.qtbot.mouseClick(canvas.native, Qt.MouseButton.LeftButton, pos=place)
        self.wait(self.inspector.worker)
        return self.inspector.decay.fitted


@pytest.fixture
def user(window, qtbot):
    user = User(window, qtbot)
    yield user
    window.window.remove_dock_widget(user.widget)
    user.widget.deleteLater()
    qtbot.wait(10)
    window.layers.clear()


@pytest.fixture(scope="module")
def sized_file(cells_file):
    path = cells_file.with_name("<b>my cells.h5")
    command("convert", cells_file, "-o", path, "--pixel-size", "0.25:0.5")
    return path


def test_the_package_alone_imports_no_qt(cells_file):
    script = f"""
import sys, flimgrid
flimgrid.fit({str(cells_file)!r}, **{FIXED})
print([name for name in sys.modules if name.lower().startswith(("qt", "pyqt", "pyside", "napari"))])
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "[]"


def test_an_input_shows_its_intensity_and_a_result_its_maps(user, sized_file, cells, tmp_path):
    (layer,) = user.open(sized_file)
    np.testing.assert_array_equal(layer.data, cells.sum("H"))
    assert tuple(layer.scale) == (0.5, 0.25) and str(layer.units[0]) == "micrometer"
    assert user.click(3, 9).photons == cells[3, 9].sum()

    command("fit", sized_file, "-o", tmp_path / "r.h5", "--tau", "0.5:4", "--bin", 1)
    result = flimgrid.open_result(tmp_path / "r.h5")
    layers = {layer.name: layer for layer in user.open(tmp_path / "r.h5")}
    assert [name for name, own in layers.items() if own.visible] == ["tau (ns) · r", "photons · r"]
    tau = layers["tau (ns) · r"]
    np.testing.assert_array_equal(tau.data, result.tau_mean)
    np.testing.assert_array_equal(layers["tau sd (ns) · r"].data, result.tau_sd)
    low, high = tau.contrast_limits
    assert tau.data.min() <= low < np.median(tau.data) < high <= tau.data.max()
    assert tuple(tau.scale) == (0.5, 0.25)
    assert user.click(0, 9).photons == result.photons[0, 9] == cells[:2, 8:11].sum()


def test_plain_images_are_left_to_napari_and_damaged_files_are_explained(user, tmp_path):
    from flimgrid.napari._reader import get_reader

    np.save(tmp_path / "mask.npy", np.eye(20))
    assert get_reader(str(tmp_path / "mask.npy")) is None
    (tmp_path / "cut.ptu").write_bytes(b"PQTTTR\0\0")
    with pytest.raises(ValueError, match="cut.ptu"):
        user.open(tmp_path / "cut.ptu")


def test_a_fit_with_drawn_regions_equals_its_command(
    user, sized_file, cells, tmp_path, monkeypatch
):
    (image,) = user.open(sized_file)
    inside = np.ones((12, 14), np.uint8)
    inside[:, 3] = 0
    mask = user.viewer.add_labels(inside)
    # In µm, around the rows 2 to 5 and the columns 2 to 6.
    shapes = user.viewer.add_shapes([[[1, 0.5], [2.5, 1.5]], [[4, 2], [5, 3]]], units=image.units)
    user.form.images["mask"].choose(mask)
    user.form.images["labels"].choose(shapes)
    user.type(exclude="3:3.4, 9:9.5", irf_shift="-0.01")
    assert "Fitted 156 of 168 pixels" in user.fit()
    assert tuple(mask.scale) == (0.5, 0.25)

    user.press(user.widget.copy)
    monkeypatch.chdir(tmp_path)
    words = shlex.split(QApplication.clipboard().text())
    command(*words[1:])
    saved = words[words.index("--output") + 1]
    result = user.inspector.subject.dataset
    xr.testing.assert_equal(result, flimgrid.open_result(saved))
    assert result.regions_pixels[0] == 4 * 4

    command("report", saved, "--csv", "want.csv")
    monkeypatch.setattr(QFileDialog, "getSaveFileName", lambda *_: ("got.csv", ""))
    user.inspector.setCurrentWidget(user.inspector.regions)
    user.press(user.inspector.regions.save)
    assert Path("got.csv").read_bytes() == Path("want.csv").read_bytes()

    pixel, curves = user.click(4, 5), user.inspector.decay.curves
    np.testing.assert_array_equal(pixel.pooled_decay, cells[4, 5])
    assert abs(pixel.tau_mean_mean - result.tau_mean_mean[4, 5]) < 0.2 * pixel.tau_mean_sd
    assert 0.5 < np.nanstd(curves["residuals"].yData) < 1.5
    centre = np.average(curves["posterior"].xData, weights=curves["posterior"].yData)
    assert abs(centre - pixel.tau_mean_mean) < 0.2 * pixel.tau_mean_sd
    assert user.click(4, 3) is None and "outside the mask" in user.inspector.decay.title.text()

    user.viewer.layers.selection.active = shapes
    assert user.click(4, 5).photons == result.regions_photons[0]
    table = user.inspector.regions.table
    table.doubleClicked.emit(table.model().index(1, 0))
    user.wait(user.inspector.worker)
    assert user.inspector.decay.fitted.photons == result.regions_photons[1]

    count = len(user.viewer.layers)
    user.type(tau_long=3.5)
    user.fit()
    assert len(user.viewer.layers) == count and user.viewer.layers[-1] is shapes
    again, layer = user.inspector.subject.dataset, user.viewer.layers.selection.active
    assert not again.equals(result) and layer.name.startswith("tau_mean (ns)")
    np.testing.assert_array_equal(layer.data, again.tau_mean_mean)
    assert layer.contrast_limits[0] < np.nanmedian(layer.data) < layer.contrast_limits[1]


def test_the_sample_fits_and_its_phasors_light_their_pixels(user):
    user.viewer.open_sample("flimgrid", "cells")
    user.type(tau_short=None, tau_long=None)
    assert "Fitted 16,384 of 16,384" in user.fit()
    view, result = user.inspector.phasor, user.inspector.subject.dataset
    truth = 1 / (1 - 2j * np.pi * np.array([0.6, 2.8]) / 12.5)
    np.testing.assert_allclose(view.lifetimes.xData[:2], truth.real, atol=0.01)
    user.inspector.setCurrentWidget(view)
    view.selecting.setChecked(True)
    view.ellipse.setSize((0.2, 0.1))
    view.ellipse.setPos((0.4, 0.35))
    want = np.hypot((result.phasor_g - 0.5) / 0.1, (result.phasor_s - 0.4) / 0.05) <= 1
    lit = user.viewer.layers["phasor selection"]
    assert 100 < want.sum() < 16_000 and (lit.data != want).sum() <= 1
    picture = user.viewer.screenshot(canvas_only=True, flash=False).astype(int)
    assert (np.minimum(picture[..., 0], picture[..., 2]) - picture[..., 1] > 100).sum() > want.sum()
    view.selecting.setChecked(False)
    assert lit not in user.viewer.layers


def test_a_stack_in_another_order_of_axes(user, cells, tmp_path):
    import h5py

    stack = np.stack([cells.values, 2 * cells.values[::-1]]).transpose(2, 1, 0, 3)
    with h5py.File(tmp_path / "stack.h5", "w") as file:
        file["counts"], file["irf"] = stack, cells.irf.values
        file["counts"].attrs["axes"] = "XYZH"
    (layer,) = user.open(tmp_path / "stack.h5")
    np.testing.assert_array_equal(layer.data[0], cells.sum("H"))
    message = user.fit()
    assert "Error" in message and "`period`" in message and user.form.more.isExpanded()
    user.qtbot.waitUntil(lambda: not user.form.fields["bin_width"].editor.visibleRegion().isEmpty())

    labels = np.zeros((12, 14), int)
    labels[2, 5:8] = 4
    user.form.images["labels"].choose(user.viewer.add_labels(labels))
    user.type(period="80MHz", bin_width=12.5 / 64)
    user.fit()
    want = cells[2, 5:8].sum() + 2 * cells[9, 5:8].sum()
    assert user.inspector.subject.dataset.regions_photons == want
    user.viewer.dims.set_current_step(0, 1)
    assert user.click(1, 11).photons == 2 * cells[10, 11].sum()


def test_warnings_and_errors_show_in_the_window(user, cells_file):
    assert "no image" in user.fit()
    user.open(cells_file)
    user.type(irf="estimate")
    assert "Warning: The IRF is estimated" in user.fit()
    user.type(irf="gone.sdt")
    assert "gone.sdt: no such file" in user.fit()
    user.type(irf=None, tau_long="fast")
    assert "`fast` is not a time" in user.fit()
    assert user.widget.start.isEnabled()


def test_each_model_gives_its_maps_and_spares_the_result_of_another_image(
    user, cells_file, sized_file, tmp_path
):
    user.open(cells_file)
    user.form.output.setText(str(tmp_path / "out.h5"))
    user.type(tau_middle=1.5)
    for model, name in [("One lifetime", "tau (ns)"), ("Three lifetimes", "a_middle")]:
        user.form.model.setCurrentText(model)
        assert "Fitted 168" in user.fit() and f"{name} · cells" in user.viewer.layers
    assert user.viewer.layers[-1].name == "photons · cells"
    user.open(sized_file)
    assert "exists already; tick `replace`" in user.fit()


def test_a_click_allows_for_pile_up_as_the_fit_did(user):
    (image,) = user.open(CASES / "pileup.ptu")
    labels = user.viewer.add_labels(np.ones(image.data.shape, int))
    user.form.images["labels"].choose(labels)
    user.type(irf=CASES / "irf.txt", pile_up=True)
    assert "Error" not in user.fit()
    result, pixel = user.inspector.subject.dataset, user.click(2, 3)
    assert abs(pixel.a_short_mean - result.a_short_mean[2, 3]) < 0.2 * pixel.a_short_sd
    user.viewer.layers.selection.active = labels
    region = user.click(2, 3)
    assert abs(region.a_short_mean - result.regions_a_short_mean[0]) < region.a_short_sd


def test_a_click_on_a_result_follows_an_irf_that_moves(user, tmp_path):
    flimgrid.fit(
        CASES / "delay_over_x.h5",
        irf_shift="field",
        tau=(0.5, 4),
        output=tmp_path / "r.h5",
        quiet=True,
    )
    user.open(tmp_path / "r.h5")
    result, pixel = user.inspector.subject.dataset, user.click(2, 0)
    assert abs(result.irf_shift[2, 0]) > 0.02
    assert abs(pixel.tau_mean - result.tau_mean[2, 0]) < 0.2 * pixel.tau_sd


def test_every_flag_has_a_field(user):
    assert {*user.form.fields, *user.form.images} == set(_core.flag_names("fit"))


def test_a_long_fit_shows_progress_and_can_be_cancelled(user, tmp_path):
    flimgrid.simulate(shape=(200, 200), bins=64, irf_fwhm=0.4, output=tmp_path / "in.h5")
    user.open(tmp_path / "in.h5")
    user.type(method="mcmc", threads=1)
    user.form.output.setText(str(tmp_path / "out.h5"))
    heard = []
    user.widget.worker.progressed.connect(lambda *state: heard.append(state))
    user.press(user.widget.start)
    user.qtbot.waitUntil(lambda: bool(heard) and heard[-1][0] > 0, timeout=PATIENCE_MS)
    assert heard[-1][1] == 40_000 and user.widget.progress.maximum() > 0
    user.press(user.widget.cancel)
    user.wait(user.widget.worker)
    assert user.widget.messages.toPlainText() == "Cancelled."
    assert os.listdir(tmp_path) == ["in.h5"] and len(user.viewer.layers) == 1


def test_the_prior_is_chosen_in_the_window(user, sized_file, cells):
    user.open(sized_file)
    user.type(prior="spatial")
    try:
        user.fit()
        assert any(layer.name.startswith("prior_gain") for layer in user.viewer.layers)
        assert user.click(3, 9).photons == cells[3, 9].sum()
    finally:
        user.type(prior="uniform")
