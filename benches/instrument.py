"""The workloads' instrument, which is that of `flimgrid simulate`, in closed form."""

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import ndtr

Array = NDArray[np.float64]

BINS = 256
# In ns.
PERIOD = 12.5
WIDTH = PERIOD / BINS
CENTRE, SD = 1.0, 0.08
EDGES = WIDTH * np.arange(BINS + 1.0)


def irf(delay: float = 0.0) -> Array:
    """The Gaussian pulse, so much later, integrated over each bin."""
    return np.asarray(np.diff(ndtr((EDGES - delay - CENTRE) / SD)))


def decays(lifetimes: ArrayLike) -> Array:
    """For each lifetime, the share of its photons in each bin, earlier pulses included."""
    tau, time = np.asarray(lifetimes)[..., None], EDGES - CENTRE
    tail = np.exp((SD / tau) ** 2 / 2 - time / tau)
    emitted = ndtr(time / SD) - tail * (ndtr(time / SD - SD / tau) + 1 / np.expm1(PERIOD / tau))
    return np.asarray(np.diff(emitted))
