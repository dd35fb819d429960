"""An IRF that moves, total intervals, and lifetimes that inputs share."""

import flimgrid
import numpy as np
import pytest


@pytest.mark.parametrize("along", ["frames", "field"])
def test_chunks_follow_the_irf_as_the_whole_array_does(along):
    movement = {"irf_drift": 0.1} if along == "frames" else {"irf_tilt": 0.1}
    counts = flimgrid.simulate(shape=(3, 14, 16), pattern="gradient", **movement).counts
    labels = np.arange(14 * 16).reshape(14, 16) % 16 // 8 + 1
    keywords = {"irf_shift": along, "labels": labels, "backend": "cpu"}
    whole = flimgrid.fit(counts, **keywords)
    assert np.ptp(whole.irf_shift.values) == pytest.approx(0.1, abs=0.01)
    lazy = flimgrid.fit(counts.chunk({"Z": 2, "Y": 9, "X": 7}), **keywords).compute()
    for name in ("irf_shift", "a_short_mean", "regions_a_short_sd_total"):
        np.testing.assert_array_equal(lazy[name], whole[name])
    with pytest.warns(flimgrid.FitWarning, match=f"`irf_shift` {along}"):
        flimgrid.fit(counts.chunk({"Z": 2, "X": 7}), backend="cpu")


def test_inputs_share_their_lifetimes():
    inputs = [
        flimgrid.simulate(shape=(2, 2), photons=1e5, pattern="gradient", f_short=f, irf_shift=ns)
        for f, ns in [(0, 0.05), (0.4, -0.05)]
    ]
    shared = flimgrid.share_lifetimes(inputs, labels=np.ones((2, 2), int))
    assert shared["tau_short"] == pytest.approx(0.6, abs=0.03)
    assert shared["tau_long"] == pytest.approx(2.8, abs=0.03)
    result = flimgrid.fit(inputs[1], **shared)
    assert result.regions_f_short_sd_total > 1.5 * result.regions_f_short_sd
    with pytest.raises(ValueError, match="none to estimate"):
        flimgrid.share_lifetimes(inputs, tau=2.8)
    with pytest.raises(TypeError, match="list of files"):
        flimgrid.share_lifetimes(inputs[0])
