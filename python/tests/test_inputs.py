"""The remedies and warnings for troublesome inputs hold for arrays as for files."""

from pathlib import Path

import dask.array as da
import flimgrid
import h5py
import numpy as np
import pytest
import xarray as xr
from conftest import FIXED, assert_same

CASES = Path(__file__).parents[2] / "tests" / "data" / "cases"


def assert_pooled(result, quantity, truth):
    assert abs(result[f"pooled_{quantity}_mean"] - truth) < 3 * result[f"pooled_{quantity}_sd"]


def test_an_irf_is_smooth_unless_steps_are_asked_for():
    counts = flimgrid.read(CASES / "narrow256.h5")
    assert_pooled(flimgrid.fit(counts, backend="cpu"), "tau_short", 0.3)
    steps = flimgrid.fit(counts, irf_interpolation="steps", backend="cpu")
    assert steps.pooled_tau_short_mean == pytest.approx(0.272, abs=0.002)


def test_an_array_that_was_read_keeps_its_detector():
    counts, irf = flimgrid.read(CASES / "detector1.ptu"), CASES / "irf_two_detectors.ptu"
    # It keeps its pulses too, and the file states 0.45 photons for each.
    with pytest.warns(flimgrid.FitWarning, match="count rate is 0.45"):
        assert_pooled(flimgrid.fit(counts, irf=irf, backend="cpu"), "a_short", 0.4)


def test_an_irf_with_a_row_for_each_channel_gives_that_row():
    path = CASES / "irf_per_channel.h5"
    with h5py.File(path) as file:
        counts, irf = file["counts"][()], file["irf"][()]
    times = {"bin_width": 12.5 / 256, "period": 12.5, **FIXED}
    labelled = xr.Dataset({"counts": (list("CYXH"), counts), "irf": (["C", "H"], irf)})
    expected = flimgrid.fit(path, channel=1, **FIXED)
    assert_same(flimgrid.fit(labelled, channel=1, **times), expected)
    for rows in (irf, irf.T):
        assert_same(flimgrid.fit(counts, axes="CYXH", irf=rows, channel=1, **times), expected)
    with pytest.raises(ValueError, match="channel"):
        flimgrid.fit(labelled, **times)


@pytest.mark.parametrize("wrap", [np.asarray, lambda counts: da.from_array(counts, (5, 4, -1))])
def test_reverse_time_turns_the_counts_the_irf_and_the_dnl(cells, plain, wrap):
    dnl = 1 + 0.05 * np.sin(np.arange(64))
    expected = flimgrid.fit(cells.values, dnl=dnl, **plain)
    backward = {**plain, "irf": plain["irf"][::-1], "dnl": dnl[::-1]}
    counts = wrap(cells.values[..., ::-1])
    assert_same(flimgrid.fit(counts, reverse_time=True, **backward).compute(), expected)
    with pytest.warns(flimgrid.FitWarning, match="reversed.*`reverse_time`"):
        flimgrid.fit(counts, **backward)


@pytest.mark.parametrize("chunks", [None, {"Y": 3}])
@pytest.mark.parametrize(
    ("case", "words"), [("normalised", "whole numbers"), ("clipped_uint8", "clipped: 1313 bins")]
)
def test_faulty_counts_are_named(case, words, chunks):
    counts = flimgrid.read(CASES / f"{case}.h5")
    with pytest.warns(flimgrid.FitWarning, match=words):
        flimgrid.fit(counts.chunk(chunks) if chunks else counts, **FIXED)
