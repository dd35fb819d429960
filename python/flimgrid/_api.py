"""The public functions."""

from __future__ import annotations

import json
import os
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Literal, TypeAlias

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from . import FitWarning, _arguments, _core, _datasets

Path: TypeAlias = str | os.PathLike[str]
Value: TypeAlias = float | str
Range: TypeAlias = str | Sequence[Value]


def _path(path: Path | None) -> str | None:
    return None if path is None else os.fsdecode(path)


def fit(
    counts: Path | ArrayLike | xr.DataArray | xr.Dataset,
    *,
    dataset: str | None = None,
    axes: str | None = None,
    channel: int | None = None,
    keep_frames: bool | None = None,
    skip_lines: int | None = None,
    interleaved_lines: int | None = None,
    bidirectional_offset: Value | None = None,
    reverse_time: bool | None = None,
    rebin_time: int | None = None,
    bin_width: Value | None = None,
    period: Value | None = None,
    pixel_size: Value | Sequence[Value] | None = None,
    irf: Path | ArrayLike | None = None,
    irf_channel: int | None = None,
    dnl: Path | ArrayLike | None = None,
    irf_shift: Value | None = None,
    irf_shifts: Value | Sequence[float] | None = None,
    irf_background: Value | None = None,
    irf_interpolation: Literal["smooth", "steps"] | None = None,
    irf_fwhm: Value | None = None,
    irf_center: Value | None = None,
    irf_lifetime: Value | None = None,
    window: Range | None = None,
    exclude: Range | Sequence[Range] | None = None,
    tau_short: Value | Range | None = None,
    tau_long: Value | Range | None = None,
    tau: Value | Range | None = None,
    tau_covariance: Value | Sequence[float] | None = None,
    f_background: Value | Range | None = None,
    tau_middle: Value | Range | None = None,
    scatter: bool | None = None,
    background_decay: Path | ArrayLike | None = None,
    donor: Path | ArrayLike | None = None,
    donor_lifetimes: str | Mapping[float, float] | None = None,
    pile_up: bool | None = None,
    pulses: float | None = None,
    photons_per_pulse: float | None = None,
    dead_time: Value | None = None,
    prior: Literal["uniform", "image", "spatial"] | None = None,
    grid: str | Mapping[str, int] | None = None,
    method: Literal["grid", "mcmc"] | None = None,
    seed: int | None = None,
    interval: Value | None = None,
    marginals: bool | None = None,
    joint: bool | None = None,
    evidence: bool | None = None,
    phasor: bool | None = None,
    mask: Path | ArrayLike | None = None,
    labels: Path | ArrayLike | None = None,
    min_photons: float | None = None,
    bin: int | None = None,
    backend: Literal["auto", "gpu", "cpu", "reference"] | None = None,
    device: int | str | None = None,
    threads: int | None = None,
    config: Path | None = None,
    output: Path | None = None,
    force: bool = False,
    quiet: bool = False,
    progress: Callable[[int, int], object] | None = None,
) -> xr.Dataset:
    """Compute the posterior of every histogram, as ``flimgrid fit`` does.

    The keywords are the command's flags, and None is a flag that is not given. Each takes the
    flag's string (``"450ps"``, ``"0.2:1.5"``, ``"80MHz"``), a number (a time is in ns), a pair
    for a range, or an array where the flag takes a file.

    Parameters
    ----------
    counts
        A file, an array of any real type, or an xarray object, such as those of `read`,
        `simulate` and phasorpy. A Dask array is read once now, for the calibration and the
        regions, and gives lazy maps.
    dataset, axes, channel, keep_frames, reverse_time, rebin_time
        Which histograms to fit. `axes` has a letter for each axis, such as ``"YXH"``.
    skip_lines, interleaved_lines, bidirectional_offset
        What the header of a PTU or PT3 scan does not say about its lines.
    pixel_size
        In µm, or a pair for X and Y. It replaces that of `counts`.
    bin_width, period
        The time base, where `counts` does not state it or states it wrongly.
    irf, irf_channel, irf_shift, irf_background, irf_interpolation, irf_lifetime
        The measured instrument response, or ``irf="estimate"``. `irf_shift` is a time,
        ``"auto"``, or ``"frames"`` or ``"field"`` for an IRF that moves.
    irf_shifts, tau_covariance
        What an earlier fit found: the shifts of a moving IRF, and the covariance of lifetimes
        that are given as values, for the regions' total intervals.
    irf_fwhm, irf_center
        A Gaussian response instead.
    dnl, window, exclude
        The relative width of each bin, the range to fit, and ranges to ignore within it.
    tau_short, tau_long, tau, f_background
        A value fixes a parameter and a range frees it in each pixel. `tau` selects the model
        of one lifetime. A lifetime that is not given comes from the pooled decay.
    tau_middle, scatter, background_decay
        Further components: a third lifetime, light with the shape of the IRF, and light with a
        measured shape.
    donor, donor_lifetimes
        A donor-only measurement, or the donor's lifetimes with their amplitudes, for `tau_long`.
    pile_up, pulses, photons_per_pulse, dead_time
        Allow for the photons that a dead detector misses. The rate is each pixel's own, from the
        file's timing, the attribute ``pulses`` or this keyword; or else one for all.
    prior
        ``"image"`` or ``"spatial"`` learns the pixels' prior from each plane, for dim images.
    grid, method, seed, interval, marginals, joint, evidence
        How the posterior is computed, and how much of it is kept.
    phasor
        Also give ``phasor_g`` and ``phasor_s``, calibrated by the IRF.
    mask, labels, min_photons, bin
        Which pixels are fitted, and which photons go together.
    backend, device, threads
        Where to compute.
    config
        A TOML file of flags. Keywords win over it.
    output, force
        Also save the result file there, and whether that may replace a file.
    quiet
        Raise no `FitWarning`. The attribute ``warnings`` still holds them.
    progress
        Is called 20 times a second, and at the end, with how many histograms are done and how
        many there are; both are 0 while the file is being opened. What it raises stops the fit.

    Returns
    -------
    xarray.Dataset
        The result file's datasets, with underscores for slashes: ``f_short_mean``, ``photons``,
        ``flags``, ``regions_f_short_mean``, ``pooled_decay`` and so on. The attribute
        ``settings`` holds the keywords that repeat the fit, as JSON.

    Raises
    ------
    ValueError, TypeError
        If the keywords are malformed or do not suit the data, or the data are damaged.
    OSError
        If a file cannot be read or written.
    RuntimeError
        If the GPU that was asked for is missing or fails.

    Examples
    --------
    >>> fit("cells.sdt", irf="irf.sdt", tau_short=(0.2, 1.5), tau_long=2.8)  # doctest: +SKIP
    """
    given = locals()
    flags = {name: given.get(name) for name in _core.flag_names("fit")}
    array: Any = counts
    if isinstance(counts, xr.Dataset):
        array = _arguments.counts_of(counts, flags.pop("dataset"))
    request = _arguments.request(flags, counts, _path(config))
    if isinstance(array, _arguments.PATHS):
        contents, letters = _core.fit(os.fsdecode(array), request, _path(output), force, progress)
    elif not (signal := _arguments.signal("counts", array, may_be_lazy=True)).lazy:
        contents, letters = _core.fit(signal, request, _path(output), force, progress)
    elif progress is not None:
        raise ValueError("a lazy fit has no `progress`; use Dask's progress bar")
    elif output is None:
        from . import _lazy

        contents, letters = _lazy.fit(signal, request)
    else:
        raise ValueError("a lazy result has no `output`; save it with to_zarr() or to_netcdf()")
    for warning in [] if quiet else contents["warnings"]:
        warnings.warn(warning, FitWarning, stacklevel=2)
    result = _datasets.result(contents)
    if isinstance(array, xr.DataArray):
        return _datasets.labelled_like(result, array, letters)
    return result


def share_lifetimes(
    inputs: Iterable[Path | ArrayLike | xr.DataArray | xr.Dataset],
    *,
    config: Path | None = None,
    quiet: bool = False,
    **keywords: Any,
) -> dict[str, Any]:
    """Estimate one set of lifetimes from several inputs, as ``--share-lifetimes`` does.

    Each input has its own shift and fractions. The keywords are those of `fit`. Every lifetime
    that they do not fix is shared, and a range limits its search.

    Returns
    -------
    dict
        `keywords` with the lifetimes and their ``tau_covariance``, to fit each input with.

    Examples
    --------
    >>> shared = share_lifetimes(files, irf="irf.sdt")  # doctest: +SKIP
    >>> results = [fit(file, labels="{stem}.png", **shared) for file in files]  # doctest: +SKIP
    """
    if isinstance(inputs, (*_arguments.PATHS, np.ndarray, xr.DataArray, xr.Dataset)):
        raise TypeError("`inputs` takes a list of files or arrays, not one of them")
    names = _core.flag_names("fit")
    for name in keywords.keys() - names:
        raise TypeError(f"share_lifetimes() got an unexpected keyword argument {name!r}")
    opened: list[tuple[str | _arguments.Signal, _arguments.Request]] = []
    for counts in inputs:
        flags = {name: keywords.get(name) for name in names}
        array: Any = counts
        if isinstance(counts, xr.Dataset):
            array = _arguments.counts_of(counts, flags.pop("dataset"))
        request = _arguments.request(flags, counts, _path(config))
        if isinstance(array, _arguments.PATHS):
            opened.append((os.fsdecode(array), request))
        else:
            opened.append((_arguments.signal("counts", array), request))
    lifetimes, doubts = _core.share_lifetimes(opened)
    for warning in [] if quiet else doubts:
        warnings.warn(warning, FitWarning, stacklevel=2)
    return {**keywords, **({} if config is None else {"config": config}), **json.loads(lifetimes)}


def read(
    path: Path,
    *,
    dataset: str | None = None,
    axes: str | None = None,
    channel: int | None = None,
    keep_frames: bool | None = None,
    skip_lines: int | None = None,
    interleaved_lines: int | None = None,
    bidirectional_offset: Value | None = None,
    reverse_time: bool | None = None,
    rebin_time: int | None = None,
    bin_width: Value | None = None,
    period: Value | None = None,
    pixel_size: Value | Sequence[Value] | None = None,
) -> xr.DataArray:
    """Read the histograms that `fit` would take from a file with these keywords.

    Returns
    -------
    xarray.DataArray
        Counts with ``H`` last. As far as the file states them, the coordinate ``H`` is the start
        of each bin in ns, the attributes are ``bin_width_ns``, ``period_ns`` and ``frequency``
        (MHz), and the file's IRF and DNL are the coordinates ``irf`` and ``dnl``. An IRF on
        other bins is the attribute ``irf``. The pixel size is in the attributes
        ``pixel_size_x_um`` and ``pixel_size_y_um``, and the laser pulses of a pixel in ``pulses``.
    """
    flags = {name: value for name, value in locals().items() if name != "path"}
    histograms = _core.read(os.fsdecode(path), _arguments.keywords(flags))
    for warning in histograms["warnings"]:
        warnings.warn(warning, FitWarning, stacklevel=2)
    return _datasets.histograms(histograms)


def open_result(path: Path) -> xr.Dataset:
    """Load a result file as the Dataset that `fit` returns. The file is closed again."""
    return _datasets.result(_core.open_result(os.fsdecode(path)))


def simulate(
    *,
    shape: int | str | Sequence[int] | None = None,
    bins: int | None = None,
    photons: float | None = None,
    pattern: Literal[
        "cells", "gradient", "prior", "nuclei", "smooth", "spots", "independent", "texture"
    ]
    | None = None,
    period: Value | None = None,
    bin_width: Value | None = None,
    tau_short: Value | Range | None = None,
    tau_long: Value | Range | None = None,
    tau: Value | Range | None = None,
    f_short: Value | Range | None = None,
    f_background: Value | Range | None = None,
    tau_middle: Value | Range | None = None,
    f_middle: Value | Range | None = None,
    scatter: bool | None = None,
    f_scatter: Value | Range | None = None,
    background_decay: Path | None = None,
    f_background_decay: Value | Range | None = None,
    donor_lifetimes: str | Mapping[float, float] | None = None,
    irf_fwhm: Value | None = None,
    irf_center: Value | None = None,
    irf_shift: Value | None = None,
    irf_drift: Value | None = None,
    irf_tilt: Value | None = None,
    irf_bowl: Value | None = None,
    irf_tail: Value | None = None,
    irf_afterpulse: float | None = None,
    irf_photons: float | None = None,
    irf_background: float | None = None,
    irf_interpolation: Literal["smooth", "steps"] | None = None,
    seed: int | None = None,
    compress: bool | None = None,
    pulses: float | None = None,
    photons_per_pulse: float | None = None,
    dead_time: Value | None = None,
    output: Path | None = None,
    force: bool = False,
) -> xr.Dataset:
    """Draw histograms with a known truth, as ``flimgrid simulate`` does and with its defaults.

    `shape` is that of the image, or ``()`` for one histogram. With `output`, the file is kept.

    Returns
    -------
    xarray.Dataset
        ``counts`` as `read` gives them, and the true map of each quantity, such as ``f_short``.
        `fit` takes it as it is.
    """
    given = locals()
    flags = {name: given.get(name) for name in _core.flag_names("simulate")}
    if shape is not None and not isinstance(shape, str):
        flags["shape"] = "x".join(map(str, np.ravel(shape))) or "1"
    histograms, truths = _core.simulate(_arguments.keywords(flags), _path(output), force)
    counts = _datasets.histograms(histograms)
    maps = {name: (counts.dims[:-1], values, {"units": unit}) for name, unit, values in truths}
    return xr.Dataset({"counts": counts, **maps})
