import inspect
import json
import logging

import flimgrid
import h5py
import numpy as np
import ptufile
import pytest
import xarray as xr
from conftest import FIXED, assert_same, command
from flimgrid import _core


@pytest.mark.parametrize("name", ["fit", "simulate"])
def test_every_flag_is_a_keyword(name):
    keywords = set(inspect.signature(getattr(flimgrid, name)).parameters)
    assert keywords - {"counts", "config", "output", "force", "quiet", "progress"} == set(
        _core.flag_names(name)
    )


def test_figure_1_equals_the_command_line(data, tmp_path):
    path = data / "kaye" / "figure1.h5"
    flags = "--tau-short 0.4533 --tau-long 3.9205 --window 0bin:2927bin --irf-shift -0.5bin"
    command("fit", path, "-o", tmp_path / "out.h5", *flags.split(), "--irf-background", 0)
    keywords = {"tau_short": 0.4533, "tau_long": "3.9205", "window": ("0bin", "2927bin")}
    keywords.update(irf_shift="-0.5bin", irf_background=0)
    result = flimgrid.fit(path, **keywords)
    assert_same(result, flimgrid.open_result(tmp_path / "out.h5"))
    assert_same(result, flimgrid.fit(flimgrid.read(path), **keywords))
    assert float(result.f_short_mean) == pytest.approx(0.49883, abs=3e-5)


def test_recovers_a_simulated_truth():
    truth = flimgrid.simulate(shape=(16, 16), photons=3000, pattern="gradient", seed=3)
    result = flimgrid.fit(truth, **FIXED)
    errors = (result.f_short_mean - truth.f_short) / result.f_short_sd
    assert errors.dims == ("Y", "X")
    assert 0.8 < float(errors.std()) < 1.25


@pytest.mark.parametrize(
    "dtype", ["u1", "u2", ">u2", "u4", "u8", "i2", ">i4", "i8", "f2", "f4", ">f8", "longdouble"]
)
def test_any_number_type(cells, plain, expected, dtype):
    assert_same(flimgrid.fit(cells.values.astype(dtype), **plain), expected)


def test_any_stride_or_axis_order(cells, plain, expected):
    counts = cells.values
    spaced = np.repeat(counts[::-1], 2, axis=2)[::-1, :, ::2]
    spaced.flags.writeable = False
    for array in (np.asfortranarray(counts), spaced, np.moveaxis(counts, 2, 0), counts.tolist()):
        assert_same(flimgrid.fit(array, **plain), expected)
    assert_same(flimgrid.fit(np.moveaxis(counts, 2, 1), axes="YHX", **plain), expected)
    stack = np.stack([0 * counts, counts])
    assert_same(flimgrid.fit(stack, axes="CYXH", channel=1, **plain), expected)


def test_keeps_names_and_coordinates(cells, expected):
    named = cells.rename(Y="time", X="column").assign_coords(column=0.5 * np.arange(14), well="B2")
    result = flimgrid.fit(named.transpose("time", "H", "column"), **FIXED)
    assert result.f_short_mean.dims == ("time", "column")
    assert (result.column[3], result.well) == (1.5, "B2")
    np.testing.assert_array_equal(result.f_short_mean, expected.f_short_mean)


@pytest.mark.parametrize("record", [12.5, 12.5e-9, 2 * np.pi, None])
def test_phasorpy_conventions(cells, expected, record):
    coords = {} if record is None else {"H": np.linspace(0, record, 64, endpoint=False)}
    signal = xr.DataArray(cells.values, coords, ("Y", "X", "H"), attrs={"frequency": 80.0})
    result = flimgrid.fit(signal, irf=cells.irf.values, **FIXED)
    np.testing.assert_allclose(result.f_short_mean, expected.f_short_mean, atol=1e-4)


def test_phasorpy_signal_equals_its_file(data):
    from phasorpy.io import signal_from_sdt

    path, irf = (data / "instruments" / "sdt" / f"vf21_{name}.sdt" for name in ("0mv", "irf"))
    keywords = {"tau": (0.3, 5), "period": "80MHz", "min_photons": 300, "quiet": True}
    ours = flimgrid.fit(path, irf=irf, **keywords)
    theirs = flimgrid.fit(signal_from_sdt(path), irf=signal_from_sdt(irf), **keywords)
    assert ours.tau_mean.notnull().any()
    np.testing.assert_allclose(theirs.tau_mean.squeeze(), ours.tau_mean, atol=1e-3)


def test_arrays_serve_for_files(cells, cells_file, tmp_path):
    labels = np.arange(12 * 14).reshape(12, 14) // 50
    arrays = {"labels": labels, "mask": labels != 2, "dnl": 1 + 0.01 * np.cos(np.arange(64))}
    files = {name: tmp_path / f"{name}.npy" for name in arrays}
    for name, array in arrays.items():
        np.save(files[name], array)
    result = flimgrid.fit(cells, **arrays, **FIXED)
    assert_same(result, flimgrid.fit(cells_file, **files, **FIXED))
    assert result.label.values.tolist() == [1, 2, 3]
    assert result.regions_f_short_mean.notnull().values.tolist() == [True, False, True]
    arrays["mask"] = xr.DataArray(arrays["mask"].T, dims=("X", "Y"))
    assert_same(result, flimgrid.fit(cells, **arrays, **FIXED))


def test_numbers_pairs_and_strings_agree(cells):
    pairs = {"tau": np.array([0.5, 4]), "exclude": [(3, 4), ("30bin", "32bin")], "bin": np.int8(1)}
    texts = {"tau": "500ps:4", "exclude": ["3:4", "30bin:32bin"], "bin": 1}
    assert_same(
        flimgrid.fit(cells, grid={"tau": 41}, **pairs), flimgrid.fit(cells, grid="tau=41", **texts)
    )


def test_settings_and_config_repeat_the_fit(cells_file, tmp_path):
    first = flimgrid.fit(cells_file, output=tmp_path / "out.h5")
    assert_same(first, flimgrid.open_result(tmp_path / "out.h5"))
    (tmp_path / "run.toml").write_text(command("info", tmp_path / "out.h5", "--toml"))
    settings = json.loads(first.attrs["settings"])
    for keywords in (settings, {"config": tmp_path / "run.toml"}):
        assert_same(
            flimgrid.fit(cells_file, **keywords).f_short_mean.to_dataset(), first[["f_short_mean"]]
        )
    with pytest.raises(FileExistsError, match="`force`"):
        flimgrid.fit(cells_file, output=tmp_path / "out.h5")


@pytest.mark.parametrize("compression", ["gzip", "lzf"])
def test_reads_what_h5py_writes_in_the_same_process(cells, plain, expected, tmp_path, compression):
    with h5py.File(tmp_path / "in.h5", "w") as file:
        file.create_dataset("counts", data=cells.values, compression=compression, shuffle=True)
    assert_same(flimgrid.fit(tmp_path / "in.h5", output=tmp_path / "out.h5", **plain), expected)
    with h5py.File(tmp_path / "out.h5") as file:
        np.testing.assert_array_equal(file["f_short/mean"], expected.f_short_mean)


@pytest.mark.parametrize(
    ("keywords", "error", "words"),
    [
        ({"tau_shrot": 1}, TypeError, "tau_shrot"),
        ({"tau_short": float("nan")}, ValueError, "tau_short"),
        ({"tau_short": (2, 1)}, ValueError, "reversed"),
        ({"tau_short": object()}, TypeError, "tau_short"),
        ({"period": None}, ValueError, "the array does not state .*`period`"),
        ({"irf": None}, ValueError, "no IRF"),
        ({"irf": np.ones((2, 64))}, ValueError, "one value per bin"),
        ({"irf": np.full(64, np.nan)}, ValueError, "NaN"),
        ({"irf": "missing.sdt"}, FileNotFoundError, "missing.sdt"),
        ({"irf_fwhm": 0.2}, ValueError, "replaces the IRF"),
        ({"mask": np.ones((3, 3))}, ValueError, "shape"),
        ({"axes": "YX"}, ValueError, "names 2 axes"),
    ],
)
def test_bad_keywords(cells, plain, keywords, error, words):
    with pytest.raises(error, match=words):
        flimgrid.fit(cells.values, **{**plain, **keywords})


@pytest.mark.parametrize(
    ("counts", "error", "words"),
    [
        (np.full((2, 64), -1), ValueError, "negative"),
        (np.full((2, 64), np.nan), ValueError, "not finite"),
        (np.ones((0, 64)), ValueError, "empty"),
        (np.ones(64, complex), TypeError, "complex"),
        (np.ma.masked_equal(np.arange(64), 3), ValueError, "masked"),
        (7, ValueError, "single number"),
        (None, TypeError, "NoneType"),
        ("missing.h5", FileNotFoundError, "missing.h5"),
    ],
)
def test_bad_counts(plain, counts, error, words):
    with pytest.raises(error, match=words):
        flimgrid.fit(counts, **plain)


def test_an_input_is_no_result(cells_file):
    with pytest.raises(ValueError, match="not a result"):
        flimgrid.open_result(cells_file)


def test_warns_and_logs(cells, caplog):
    with caplog.at_level(logging.INFO, "flimgrid"), pytest.warns(flimgrid.FitWarning) as caught:
        flimgrid.fit(cells, irf="estimate", **FIXED)
    assert "IRF is estimated" in str(caught[0].message)
    assert caught[0].filename == __file__
    assert "Window: bins" in caplog.text


def test_frames_are_summed_unless_kept(tmp_path):
    frames = np.random.default_rng(0).poisson(2, (2, 3, 5, 16)).astype("u2")
    path = tmp_path / "frames.ptu"
    ptufile.imwrite(path, frames, 8e-9, 5e-10, has_frames=True)
    np.testing.assert_array_equal(flimgrid.read(path), frames.sum(0))
    np.testing.assert_array_equal(flimgrid.read(path, keep_frames=True), frames)


def test_phasors_equal_those_of_phasorpy(cells):
    from phasorpy.lifetime import phasor_calibrate
    from phasorpy.phasor import phasor_from_signal

    result = flimgrid.fit(cells, phasor=True, irf_shift=0, **FIXED)
    reference = phasor_from_signal(cells.irf.values)
    _, *raw = phasor_from_signal(cells.values, axis=-1)
    g, s = phasor_calibrate(*raw, *reference, frequency=80, lifetime=0)
    np.testing.assert_allclose([result.phasor_g, result.phasor_s], [g, s], atol=1e-4)
    lazy = flimgrid.fit(cells.chunk(Y=5), phasor=True, irf_shift=0, **FIXED)
    np.testing.assert_array_equal(lazy.phasor_g, result.phasor_g)
