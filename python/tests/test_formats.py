"""Formats and their flags, as Python sees them."""

from pathlib import Path

import flimgrid
import numpy as np
import pytest
from conftest import FIXED

FIXTURES = Path(__file__).parents[2] / "tests" / "data"
DECAY = np.array([0, 0, 12, 8, 6, 4, 3, 2, 1, 1, 1, 0, 0, 0, 0, 1])
STACK = np.arange(1, 16).reshape(3, 5, 1) * DECAY


def sizes(labelled):
    return labelled.attrs["pixel_size_x_um"], labelled.attrs["pixel_size_y_um"]


@pytest.mark.parametrize(
    "name",
    ["containers/nested.mat", "containers/packed.npz", "ics/pair.ics", "series/series.ome.tif"],
)
def test_a_file_gives_its_counts_and_scales(name):
    counts = flimgrid.read(FIXTURES / name)
    assert counts.dims == ("Y", "X", "H")
    np.testing.assert_array_equal(counts, STACK)
    assert (counts.attrs["bin_width_ns"], *sizes(counts)) == pytest.approx((0.5, 0.25, 0.5))


def test_the_pixel_size_reaches_the_result(cells, cells_file, expected, tmp_path):
    assert "pixel_size_x_um" not in expected.attrs
    sized = flimgrid.read(cells_file, pixel_size=("250nm", 0.5))
    assert sizes(flimgrid.fit(sized, output=tmp_path / "out.h5", **FIXED)) == (0.25, 0.5)
    assert sizes(flimgrid.open_result(tmp_path / "out.h5")) == (0.25, 0.5)
    assert sizes(flimgrid.fit(sized.chunk(Y=5), **FIXED)) == (0.25, 0.5)
    assert sizes(flimgrid.fit(sized, pixel_size=2, **FIXED)) == (2, 2)
    placed = cells.assign_coords(X=("X", 300.0 * np.arange(14), {"units": "nm"}))
    assert sizes(flimgrid.fit(placed, **FIXED)) == pytest.approx((0.3, 0.3))


def test_a_scan_takes_the_flags_for_its_lines():
    def columns(**keywords):
        counts = flimgrid.read(FIXTURES / "cases" / "bidirectional.ptu", **keywords)
        return counts.sum("H").argmax("X").values.tolist()

    assert columns() == [7, 7, 7, 7]
    assert columns(bidirectional_offset=0) == [7, 5, 7, 5]
    skipped = flimgrid.read(FIXTURES / "cases" / "leading_lines.ptu", skip_lines=3)
    assert skipped.sum(["X", "H"]).values.argmax() == 0


def test_an_interrupted_measurement_warns():
    with pytest.warns(flimgrid.FitWarning, match="interrupted"):
        counts = flimgrid.read(FIXTURES / "cases" / "overstated.ptu")
    np.testing.assert_array_equal(counts, np.load(FIXTURES / "cases" / "cube.npy"))
