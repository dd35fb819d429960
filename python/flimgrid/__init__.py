"""Bayesian analysis of fluorescence lifetime images.

>>> import flimgrid
>>> cells = flimgrid.simulate(shape=(32, 32))
>>> result = flimgrid.fit(cells, tau_short=0.6, tau_long=2.8)
>>> result.f_short_mean.dims
('Y', 'X')

Automatic choices go to the logger ``flimgrid``, and doubts are raised as `FitWarning`.
"""

import logging
import os
import sys
from typing import TYPE_CHECKING

from ._core import __version__

__all__ = ["FitWarning", "__version__", "fit", "open_result", "read", "share_lifetimes", "simulate"]

logging.getLogger(__name__).addHandler(logging.NullHandler())

# With no desktop session, Mesa's layer for choosing a display's GPU prints errors that mean nothing.
if sys.platform == "linux" and "XDG_RUNTIME_DIR" not in os.environ:
    os.environ.setdefault("NODEVICE_SELECT", "1")


class FitWarning(UserWarning):
    """A fit was made, but something about its data or settings deserves a look."""


if TYPE_CHECKING:
    from ._api import fit, open_result, read, share_lifetimes, simulate
else:
    # Importing xarray takes longer than most runs of the command, which has no use for it.
    def __getattr__(name):
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        from . import _api

        return getattr(_api, name)

    def __dir__():
        return sorted({*globals(), *__all__})
