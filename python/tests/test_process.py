"""How a fit shares its process: threads, signals and the command."""

import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import flimgrid
import pytest
from conftest import FIXED, assert_same

# The fit would take minutes. The timer's line shows that Python runs meanwhile.
LONG_FIT = """
import threading, numpy, flimgrid
decay = flimgrid.simulate(shape=(), photons=500).counts
counts = numpy.broadcast_to(decay.values, (1000, 1000, 256))
threading.Timer(2, print, ["running"], {"flush": True}).start()
try:
    flimgrid.fit(counts, irf=decay.irf, bin_width=12.5 / 256, period=12.5, irf_shift=0,
                 tau_short=(0.2, 1.5), tau_long=(1.5, 5), backend="cpu", threads=1)
except KeyboardInterrupt:
    print("interrupted", flimgrid.fit(decay, tau=(1, 4)).flags.size)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_releases_the_gil_and_hears_ctrl_c(tmp_path, monkeypatch):
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    script = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)" + LONG_FIT
    with subprocess.Popen(
        [sys.executable, "-c", script], stdout=subprocess.PIPE, text=True
    ) as child:
        try:
            assert child.stdout.readline() == "running\n"
            child.send_signal(signal.SIGINT)
            sent = time.monotonic()
            assert child.communicate(timeout=60)[0] == "interrupted 1\n"
        finally:
            child.kill()
    assert time.monotonic() - sent < 30
    assert not list(tmp_path.iterdir())


def test_fits_in_several_threads_at_once(cells, cells_file, expected):
    with ThreadPoolExecutor(4) as pool:
        for result in pool.map(
            lambda counts: flimgrid.fit(counts, **FIXED), [cells, cells_file] * 4
        ):
            assert_same(result, expected)


def test_the_command_has_its_exit_status():
    def run(*args):
        line = [sys.executable, "-m", "flimgrid", *args]
        return subprocess.run(line, capture_output=True, check=False)

    assert run("--version").stdout.decode().split() == ["flimgrid", flimgrid.__version__]
    assert run("info", "missing.h5").returncode == 1
    assert run("fit").returncode == 2


def test_progress_is_heard_and_can_stop_a_fit(cells, tmp_path):
    heard = []
    flimgrid.fit(cells, progress=lambda *state: heard.append(state), **FIXED)
    assert heard == sorted(heard) and heard[-1] == (168, 168)
    slow = {**FIXED, "method": "mcmc", "threads": 1, "output": tmp_path / "out.h5"}
    with pytest.raises(ZeroDivisionError):
        flimgrid.fit(cells, progress=lambda *_: 1 / 0, **slow)
    assert not list(tmp_path.iterdir())
