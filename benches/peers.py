"""The other programs, each with the settings that serve it best on the workloads.

Those that iterate start at lifetimes of 0.6 and 2.8 ns. Each function takes histograms, one to a row,
and returns the photons and the lifetimes of two components: (pixels, 2) arrays.
"""

import contextlib
import ctypes
import io
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import chebyfit
import flimlib
import h5py
import numpy as np
from flimkit.FLIM.fitters import fit_per_pixel
from instrument import BINS, CENTRE, PERIOD, SD, WIDTH, Array, decays, irf
from numpy.typing import NDArray
from phasorpy.component import phasor_component_fit
from phasorpy.phasor import phasor_from_signal

Fit = tuple[Array, Array]
LIFETIMES = np.array([0.6, 2.8])
# The two decays and the background.
SHAPES = np.vstack([decays(LIFETIMES), np.full(BINS, 1 / BINS)])
# flimlib and FLIMKit excite at the start of each bin, which an IRF half a bin later makes up for.
LATER = irf(WIDTH / 2)
# flimlib has no earlier pulses, and its cost grows with the IRF's length, so both start at the rise.
PULSE = np.flatnonzero(LATER > 1e-4 * LATER.max())
PROMPT = (LATER[PULSE] / LATER[PULSE].sum()).astype(np.float32)


def with_fixed_lifetimes(photons: Array) -> Fit:
    return photons, np.broadcast_to(LIFETIMES, photons.shape)


def from_amplitudes(amplitudes: Array, lifetimes: Array) -> Fit:
    """Sums sampled exponentials over one period."""
    with np.errstate(all="ignore"):
        return amplitudes * np.expm1(-PERIOD / lifetimes) / np.expm1(-WIDTH / lifetimes), lifetimes


def least_squares(stack: Path, output: Path) -> None:
    """Weighted linear least squares, from file to file. All pixels share the weights of an even
    mixture, so that the fit is one matrix product."""
    weighted = SHAPES / (np.array([0.49, 0.49, 0.02]) @ SHAPES)
    solver = np.linalg.solve(weighted @ SHAPES.T, weighted).T.astype(np.float32)
    with h5py.File(stack) as source, h5py.File(output, "w") as result:
        counts = source["counts"]
        row = np.empty(counts.shape[1:], counts.dtype)
        photons = np.empty((*counts.shape[:-1], 3), np.float32)
        for y in range(len(counts)):
            counts.read_direct(row, np.s_[y])
            np.matmul(row.astype(np.float32), solver, out=photons[y])
        result["photons"] = photons.clip(0)


def fit_phasorpy(counts: Array) -> Fit:
    """Unmixes the two decays and the background from the first harmonic."""
    _, real, imag = phasor_from_signal(SHAPES, axis=-1)
    pixels = phasor_from_signal(counts, axis=-1, num_threads=1)
    return with_fixed_lifetimes(phasor_component_fit(*pixels, real, imag)[:2].T.clip(0))


def fit_chebyfit(counts: Array) -> Fit:
    """It knows no IRF, so it fits the tail, and the amplitudes are traced back to the pulse."""
    first = round((CENTRE + 2.5 * SD) / WIDTH)
    # Of 6 to 32 polynomials, 8 give about the least error, in under half the time of the default 32.
    found, _ = chebyfit.fit_exponentials(counts[:, first:], 2, deltat=WIDTH, numcoef=8)
    found = found.ravel()
    lifetimes = np.where(found["frequency"] == 0, found["rate"], np.nan)
    with np.errstate(all="ignore"):
        fallen = np.exp((SD / lifetimes) ** 2 / 2 - (first * WIDTH - CENTRE) / lifetimes)
        return from_amplitudes(found["amplitude"] / fallen, lifetimes)


def flimlib_start(counts: Array) -> tuple[NDArray[np.float32], NDArray[np.float32]]:
    """The decays from the rise on, and their offset, amplitudes and lifetimes to start from."""
    start = np.zeros((len(counts), 5), np.float32)
    start[:, :1] = 0.02 * counts.mean(1, keepdims=True)
    start[:, 1::2] = 0.5 * counts.sum(1, keepdims=True) * WIDTH / LIFETIMES
    start[:, 2::2] = LIFETIMES
    return np.ascontiguousarray(counts[:, PULSE[0] :], np.float32), start


def fit_flimlib(counts: Array, free: bool) -> Fit:
    result = flimlib.GCI_marquardt_fitting_engine(
        WIDTH,
        *flimlib_start(counts),
        fit_start=int(PROMPT.argmax()) - 1,
        instr=PROMPT,
        noise_type="NOISE_MLE",
        paramfree=[1, 1, free, 1, free],
        compute_fitted=False,
        compute_residuals=False,
        compute_covar=False,
        compute_alpha=False,
        compute_erraxes=False,
    )
    return from_amplitudes(result.param[:, 1::2].astype(float), result.param[:, 2::2].astype(float))


def fit_flimlib_globally(counts: Array) -> Fit:
    """The global fit, which convolves each decay once for all pixels. flimlib's library exports it, but
    its Python package does not wrap it. Its likelihood option does not converge, so the weights
    are those of the mean decay."""

    def rows(matrix: NDArray[np.float32]) -> Any:
        return (
            matrix.ctypes.data + matrix.strides[0] * np.arange(len(matrix), dtype=np.intp)
        ).ctypes

    transients, found = flimlib_start(counts)
    pixels, bins = transients.shape
    sd = np.sqrt(transients.mean(0))
    # Empty bins stall it at its first guess. Its offset takes up what is added here.
    transients += 2
    fitted, residuals = np.zeros((2, 1, bins), np.float32)
    chi_squared = np.zeros(pixels, np.float32)
    status = flimlib.cfunc._flimlib.GCI_marquardt_global_exps_instr(
        ctypes.c_float(WIDTH),
        rows(transients),
        bins,
        pixels,
        int(PROMPT.argmax()) - 1,
        bins,
        PROMPT.ctypes,
        len(PROMPT),
        flimlib.cfunc._noise_types["NOISE_GIVEN"],
        sd.ctypes,
        0,  # FIT_GLOBAL_MULTIEXP
        rows(found),
        np.array([1, 1, 0, 1, 0], np.intc).ctypes,
        5,
        0,  # ECF_RESTRAIN_DEFAULT
        ctypes.c_float(0.01),  # The change of χ² that ends the fit.
        rows(fitted),
        rows(residuals),
        chi_squared.ctypes,
        ctypes.byref(ctypes.c_float()),
        ctypes.byref(ctypes.c_int()),
        1,  # Drop the pixels that fail, which gives them a negative χ².
    )
    if status < 0:
        raise RuntimeError(f"flimlib's global fit failed with {status}")
    found[chi_squared < 0, 1::2] = np.nan
    return from_amplitudes(found[:, 1::2].astype(float), found[:, 2::2].astype(float))


def fit_flimkit(counts: Array, free: bool, estimator: str) -> Fit:
    # Lifetimes in seconds, amplitudes, the IRF's shift in bins, and the background.
    start = np.array([*LIFETIMES * 1e-9, 1.0, 1.0, 0.0, 0.0])
    with contextlib.redirect_stdout(io.StringIO()):
        maps = fit_per_pixel(
            counts[None],
            WIDTH * 1e-9,
            BINS,
            LATER,
            has_tail=False,
            fit_bg=True,
            fit_sigma=False,
            global_popt=start,
            n_exp=2,
            min_photons=1,
            tau_min_ns=0.1,
            tau_max_ns=5.0,
            free_tau=free,
            use_gpu=False,
            estimator=estimator,
        )
    amplitudes, lifetimes = (
        np.stack([maps[f"{name}_{i}"][0] for i in (1, 2)], 1) for name in ("alpha", "tau")
    )
    return from_amplitudes(amplitudes, lifetimes)


# These are timed in memory. `least_squares` is the one peer that goes from file to file.
FITTERS: dict[str, dict[str, Callable[[Array], Fit]]] = {
    "fixed": {
        "phasorpy": fit_phasorpy,
        "flimlib-global": fit_flimlib_globally,
        "flimlib": partial(fit_flimlib, free=False),
        "flimkit": partial(fit_flimkit, free=False, estimator="poisson"),
        "flimkit-nnls": partial(fit_flimkit, free=False, estimator="nnls"),
    },
    "free": {
        "chebyfit": fit_chebyfit,
        "flimlib": partial(fit_flimlib, free=True),
        "flimkit": partial(fit_flimkit, free=True, estimator="poisson"),
    },
}
