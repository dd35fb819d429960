"""The other programs, each with the settings that serve it best on the workload.

Both sample the decay at the start of each bin, which an IRF half a bin later makes up for. Both
start at the true lifetimes. Each function returns photons and lifetimes: (pixels, 2) arrays.
"""

import contextlib
import io
from collections.abc import Callable
from functools import partial

import flimlib
import numpy as np
from flimkit.FLIM.fitters import fit_per_pixel
from numpy.typing import NDArray

Array = NDArray[np.float64]
Fitter = Callable[[Array, Array, float], tuple[Array, Array]]
LIFETIMES = np.array([0.6, 2.8])


def photons(amplitudes: Array, lifetimes: Array, width: float, bins: int) -> Array:
    """The sum of a sampled exponential over one period."""
    with np.errstate(all="ignore"):
        return np.asarray(
            amplitudes * np.expm1(-bins * width / lifetimes) / np.expm1(-width / lifetimes)
        )


def fit_flimlib(counts: Array, irf: Array, width: float, free: bool) -> tuple[Array, Array]:
    later = np.convolve(irf, [0.5, 0.5])
    pulse = np.flatnonzero(later > 1e-4 * later.max())
    # It has no earlier pulses and its cost grows with the IRF's length, so both start at the rise.
    prompt = later[pulse[0] : pulse[-1] + 1]
    signal = counts.sum(1, keepdims=True) * width
    start = np.zeros((len(counts), 5), np.float32)
    start[:, :1] = 0.02 * counts.mean(1, keepdims=True)
    start[:, 1::2] = 0.5 * signal / LIFETIMES
    start[:, 2::2] = LIFETIMES
    result = flimlib.GCI_marquardt_fitting_engine(
        width,
        np.ascontiguousarray(counts[:, pulse[0] :], np.float32),
        start,
        fit_start=int(prompt.argmax()) - 1,
        instr=(prompt / prompt.sum()).astype(np.float32),
        noise_type="NOISE_MLE",
        paramfree=[1, 1, free, 1, free],
        compute_fitted=False,
        compute_residuals=False,
        compute_covar=False,
        compute_alpha=False,
        compute_erraxes=False,
    )
    amplitudes, lifetimes = result.param[:, 1::2].astype(float), result.param[:, 2::2].astype(float)
    return photons(amplitudes, lifetimes, width, counts.shape[1]), lifetimes


def fit_flimkit(
    counts: Array, irf: Array, width: float, free: bool, estimator: str
) -> tuple[Array, Array]:
    # Lifetimes in seconds, amplitudes, the IRF's shift in bins, and the background.
    start = np.array([*LIFETIMES * 1e-9, 1.0, 1.0, 0.5, 0.0])
    with contextlib.redirect_stdout(io.StringIO()):
        maps = fit_per_pixel(
            counts[None],
            width * 1e-9,
            len(irf),
            irf,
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
    return photons(amplitudes, lifetimes, width, len(irf)), lifetimes


FITTERS: dict[str, dict[str, Fitter]] = {
    "fixed": {
        "flimlib": partial(fit_flimlib, free=False),
        "FLIMKit, Poisson": partial(fit_flimkit, free=False, estimator="poisson"),
        "FLIMKit, NNLS": partial(fit_flimkit, free=False, estimator="nnls"),
    },
    "free": {
        "flimlib": partial(fit_flimlib, free=True),
        "FLIMKit": partial(fit_flimkit, free=True, estimator="poisson"),
    },
}
