import os
import signal
import time

import dask.array as da
import flimgrid
import numpy as np
import pytest
from conftest import FIXED, assert_same
from distributed import Client, LocalCluster

LABELS = np.arange(12 * 14).reshape(12, 14) // 40
# It leaves whole chunks empty, and cuts through others.
MASK = np.add.outer(np.arange(12), np.arange(14)) > 9


@pytest.mark.parametrize("chunks", [{"Y": 5, "X": 4}, {"Y": 1, "H": 10}, {"X": (13, 0, 1)}])
@pytest.mark.parametrize(
    "keywords",
    [
        {},
        {"bin": 2, "mask": MASK, "labels": LABELS, "min_photons": 900, **FIXED},
        {"bin": 20, "marginals": True, "evidence": True, **FIXED},
        {"tau": (0.5, 4), "rebin_time": 2, "dnl": 1 + 0.02 * np.sin(np.arange(64))},
        {"irf": "estimate", "grid": "f_short=21", **FIXED},
    ],
    ids=["defaults", "binned", "wide", "rebinned", "estimated"],
)
def test_chunks_do_not_change_the_answer(cells, chunks, keywords):
    lazy = flimgrid.fit(cells.chunk(chunks), quiet=True, **keywords)
    whole = flimgrid.fit(cells, quiet=True, **keywords)
    assert isinstance(lazy.flags.data, da.Array)
    assert lazy.attrs == whole.attrs
    assert_same(lazy.compute(), whole)


def test_channels_planes_and_single_histograms(cells, plain):
    planes = np.stack([cells.values, cells.values[::-1]])
    stack = np.moveaxis(np.stack([0 * planes, planes], axis=1), 4, 2)
    keywords = {"axes": "TCHYX", "channel": 1, "mask": MASK, "labels": LABELS, "bin": 1, **plain}
    lazy = flimgrid.fit(da.from_array(stack, (1, 1, 64, 7, 7)), **keywords)
    assert_same(lazy.compute(), flimgrid.fit(stack, **keywords))
    decay = cells.values[6, 7]
    assert_same(
        flimgrid.fit(da.from_array(decay, 16), **plain).compute(), flimgrid.fit(decay, **plain)
    )


def test_calibrates_once_and_fits_only_the_chunks_asked_for(cells, plain, expected):
    reads = []

    def load(block, block_id=None):
        reads.append(block_id)
        return block

    counts = da.from_array(cells.values, (6, 7, 64))
    counts = counts.map_blocks(load, meta=np.empty((0, 0, 0), cells.dtype))
    with pytest.raises(ValueError, match="holds no bin"):
        flimgrid.fit(counts, window=(50, 60), **plain)
    assert not reads
    lazy = flimgrid.fit(counts, **plain)
    assert len(reads) == 4
    corner = {"Y": slice(6), "X": slice(7)}
    assert_same(lazy.isel(corner).compute(), expected.isel(corner))
    assert reads[4:] == [(0, 0, 0)]


def test_a_bad_count_names_its_chunk(cells, plain):
    counts = cells.values.astype(float)
    counts[7, 1, 3] = np.nan
    with pytest.raises(ValueError, match=r"chunk that starts at \[6, 0\].*Y=1, X=1"):
        flimgrid.fit(da.from_array(counts, (6, 7, 64)), **plain)


@pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="needs POSIX signals")
def test_survives_the_death_of_a_worker(cells):
    def slowly(block):
        time.sleep(0.15)
        return block

    def holds_a_fit(dask_worker):
        return any("flimgrid-fit" in str(key) or "mean" in str(key) for key in dask_worker.data)

    keywords = {"bin": 1, "mask": MASK, "labels": LABELS, "backend": "cpu", "quiet": True}
    counts = cells.copy(data=da.from_array(cells.values, (2, 4, 64)).map_blocks(slowly))
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    options["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0", "dashboard": False}
    with LocalCluster(n_workers=2, processes=True, **options) as cluster, Client(cluster) as client:
        pids = client.run(os.getpid)
        assert len(set(pids.values()) - {os.getpid()}) == 2
        running = client.compute(flimgrid.fit(counts, **keywords))
        while not (busy := [worker for worker, has in client.run(holds_a_fit).items() if has]):
            assert not running.done()
        assert not running.done()
        os.kill(pids[busy[0]], signal.SIGKILL)
        result = running.result(timeout=180)
    assert_same(result, flimgrid.fit(cells, **keywords))


def test_chunks_keep_pile_up_and_the_controls():
    small = {"bins": 64, "irf_fwhm": 0.4}
    unstained = flimgrid.simulate(shape=(), photons=1e6, tau=1.2, **small).counts
    cells = flimgrid.simulate(shape=(12, 14), photons_per_pulse=0.3, **small).counts
    assert cells.attrs["pulses"] == 3333
    keywords = {"pile_up": True, "bin": 1, "labels": LABELS, "tau_short": 0.6, "quiet": True}
    keywords |= {"background_decay": unstained.values, "donor_lifetimes": {2.8: 1}}
    whole = flimgrid.fit(cells, **keywords)
    assert whole.pooled_p_value > 1e-3
    assert whole.pooled_f_background_decay_mean < 0.03
    assert_same(flimgrid.fit(cells.chunk({"Y": 5, "X": 4}), **keywords).compute(), whole)


def test_a_learned_prior_is_that_of_each_whole_plane():
    stack = flimgrid.simulate(shape=(2, 16, 20), bins=64, photons=30, pattern="nuclei")
    keywords = {"prior": "spatial", "quiet": True, **FIXED}
    lazy = flimgrid.fit(stack.chunk({"Y": 5, "X": 7}), **keywords)
    whole = flimgrid.fit(stack, **keywords)
    assert whole.prior_probability.dims == ("plane", "state")
    assert whole.prior_gain.median() > 2
    assert_same(lazy.compute(), whole)
