import os
import subprocess
import sys
from pathlib import Path

import flimgrid
import pytest
import xarray as xr

FIXED = {"tau_short": 0.6, "tau_long": 2.8, "backend": "cpu"}


def command(*args):
    line = [sys.executable, "-m", "flimgrid", *map(str, args)]
    return subprocess.run(line, capture_output=True, text=True, check=True).stdout


def assert_same(a, b):
    """Equal in every variable and coordinate, bit for bit."""
    xr.testing.assert_equal(a, b)
    assert {name: a[name].dtype for name in a} == {name: b[name].dtype for name in b}


@pytest.fixture(scope="session")
def data():
    if not os.environ.get("FLIMGRID_DATA"):
        pytest.skip("FLIMGRID_DATA does not name the reference data")
    return Path(os.environ["FLIMGRID_DATA"])


@pytest.fixture(scope="session")
def cells_file(tmp_path_factory):
    path = tmp_path_factory.mktemp("cells") / "cells.h5"
    flimgrid.simulate(shape=(12, 14), bins=64, irf_fwhm=0.4, photons=600, output=path)
    return path


@pytest.fixture
def cells(cells_file):
    return flimgrid.read(cells_file)


@pytest.fixture
def plain(cells):
    """The keywords that a bare array of `cells` needs."""
    return {"irf": cells.irf.values, "bin_width": 12.5 / 64, "period": "80MHz", **FIXED}


@pytest.fixture(scope="session")
def expected(cells_file):
    return flimgrid.fit(cells_file, **FIXED)
