"""Redraws the figures of Kaye et al. from their measurements, and prints the numbers in them.

paper_figures.py FLIMGRID DATA/kaye OUTPUT_FOLDER
"""

import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

Array = NDArray[np.float64]

INSTRUMENT = "--window 0bin:2927bin --irf-shift -0.5bin --irf-background 0"
DYES = "--tau-short 0.4533 --tau-long 3.9205"
LOW_PHOTON = "--tau-short 0.4836 --tau-long 4.03 --window 245bin:3848bin --irf-shift 0.5bin --irf-background 0"
RATES = ("low", "medium", "high")
# As the paper states them, per second.
COUNT_RATES = np.array([1.5e5, 1.2e6, 4.8e6])
REPEATS = 100


@dataclass
class Study:
    program: str
    data: Path
    output: Path
    scratch: Path

    def fit(self, source: Path, flags: str) -> dict[str, Array]:
        """Every dataset of the result, by its path."""
        result = self.scratch / "result.h5"
        command = [
            self.program,
            "fit",
            str(source),
            "-o",
            str(result),
            "--force",
            "--quiet",
            *flags.split(),
        ]
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
        with h5py.File(result) as file:
            names: list[str] = []
            file.visit(names.append)
            return {
                name: np.asarray(file[name], float)
                for name in names
                if isinstance(file[name], h5py.Dataset)
            }

    def fit_mixtures(self, shares: Array, photons: Array) -> dict[str, Array]:
        """Draws from the two dyes' master curves. The maps' axes are count rate, mixture and repeat."""
        path, random = self.scratch / "mixtures.h5", np.random.default_rng(0)
        with h5py.File(self.data / "masters.h5") as masters, h5py.File(path, "w") as file:
            curves = masters["counts"][()] / masters["counts"][()].sum(-1, keepdims=True)
            mixed = (
                shares[:, None] * curves[:, None, 0] + (1 - shares[:, None]) * curves[:, None, 1]
            )
            size = (len(RATES), len(shares), REPEATS)
            file["counts"] = random.multinomial(
                photons.astype(int)[:, None], mixed[:, :, None], size
            ).astype("u4")
            file["counts"].attrs.update({**masters["counts"].attrs, "axes": "ZYXH"})
            file["irf"], file["dnl"] = masters["irf"][()], masters["dnl"][()]
        return self.fit(path, f"{DYES} {INSTRUMENT}")

    def save(self, figure: Figure, name: str) -> None:
        figure.savefig(self.output / f"figure_{name}.png", dpi=130, bbox_inches="tight")


def centres(edges: Array) -> Array:
    return (edges[1:] + edges[:-1]) / 2


def figure_1b(study: Study) -> None:
    result = study.fit(study.data / "figure1.h5", f"{DYES} {INSTRUMENT} --joint")
    axes = (figure := Figure()).subplots()
    mesh = axes.pcolormesh(
        result["f_short/marginal_edges"],
        result["f_long/marginal_edges"],
        result["joint/f_short/f_long"].T,
    )
    figure.colorbar(mesh, label="probability per cell")
    axes.set(xlabel="f_short", ylabel="f_long", title="1B: the posterior of one histogram")
    study.save(figure, "1B")
    for name in ("f_short", "f_background"):
        print(f"1B {name}: {result[f'{name}/mean']:.5f} ± {result[f'{name}/sd']:.6f}")


def figures_2(study: Study) -> None:
    result = study.fit(study.data / "low_photon.h5", LOW_PHOTON)
    photons = np.array([50, 100, 200, 400, 800, 1600, 3200, 6400, 12800, 25600, 1e5])
    axes = (figure := Figure()).subplots()
    for summary, marker in (("mean", "s"), ("mode", "o")):
        estimates = result[f"f_short/{summary}"]
        error = estimates.std(1, ddof=1) / np.sqrt(estimates.shape[1])
        axes.errorbar(photons, estimates.mean(1), error, fmt=marker, label=f"posterior {summary}")
        print(f"2B average {summary}:", *(f"{average:.4f}" for average in estimates.mean(1)))
    axes.set(xscale="log", xlabel="photons", ylabel="f_short, average of 300", title="2B: bias")
    axes.legend()
    study.save(figure, "2B")

    spread = result["f_short/mean"].std(1, ddof=1)
    exponent, offset = np.polyfit(np.log(photons[4:]), np.log(spread[4:]), 1)
    axes = (figure := Figure()).subplots()
    axes.loglog(photons, spread, "ko")
    axes.loglog(
        photons, np.exp(offset) * photons**exponent, color="grey", label=f"exponent {exponent:.3f}"
    )
    axes.set(xlabel="photons", ylabel="standard deviation of f_short", title="2C: precision")
    axes.legend()
    study.save(figure, "2C")
    print(f"2C exponent: {exponent:.3f}; spread at 200 photons: {spread[2]:.4f}")


def lines(study: Study, name: str, x: Array, ys: Array, labels: tuple[str, str]) -> None:
    """One straight line for each count rate, on logarithmic axes."""
    axes = (figure := Figure()).subplots()
    for rate, y in zip(RATES, ys, strict=True):
        slope, offset = np.polyfit(x, y, 1)
        (points,) = axes.loglog(x, y, "o", label=f"{rate} count rate")
        axes.loglog(x, slope * x + offset, "--", color=points.get_color())
        print(f"{name} {rate}: slope {slope:.4f}, offset {offset:.6f}")
    axes.set(xlabel=labels[0], ylabel=labels[1], title=name)
    axes.legend()
    study.save(figure, name)


def figures_3(study: Study) -> None:
    shares = 0.5 ** np.arange(1.0, 19)
    averages = study.fit_mixtures(shares, np.full(len(shares), 5e7))["f_short/mean"].mean(2)
    lines(study, "3B", shares, averages, ("share of the short dye", "f_short"))
    lines(
        study,
        "3C",
        -np.diff(shares),
        -np.diff(averages),
        ("change in the share", "change in f_short"),
    )

    photons = np.geomspace(5e4, 5e7, 7)
    spreads = study.fit_mixtures(np.full(len(photons), 0.5**7), photons)["f_short/mean"].std(
        2, ddof=1
    )
    exponent, offset = np.polyfit(np.log(np.tile(photons, len(RATES))), np.log(spreads.ravel()), 1)
    axes = (figure := Figure()).subplots()
    axes.loglog(photons, spreads.T, "s", label=[f"{rate} count rate" for rate in RATES])
    axes.loglog(
        photons, np.exp(offset) * photons**exponent, "k--", label=f"exponent {exponent:.3f}"
    )
    axes.set(xlabel="photons", ylabel="standard deviation of f_short", title="3D: a share of 1/128")
    axes.legend()
    study.save(figure, "3D")
    print(f"3D exponent: {exponent:.3f}")


def figure_pile_up(study: Study) -> None:
    """The long dye alone at each count rate, with the shift fitted. The paper has no such figure."""
    path, taus, fractions = study.scratch / "dye.h5", [], []
    instrument = "--window 0bin:2927bin --irf-background 0"
    for row, per_second in enumerate(COUNT_RATES):
        with h5py.File(study.data / "masters.h5") as masters, h5py.File(path, "w") as file:
            file["counts"] = masters["counts"][row, 1]
            file["counts"].attrs.update({**masters["counts"].attrs, "axes": "H"})
            file["irf"], file["dnl"] = masters["irf"][()], masters["dnl"][()]
            per_pulse = per_second * 1e-9 * masters["counts"].attrs["period_ns"]
        both = (instrument, f"{instrument} --photons-per-pulse {per_pulse}")
        taus.append([study.fit(path, f"--tau 3:5 {flags}")["tau/mean"] for flags in both])
        fractions.append([study.fit(path, f"{DYES} {flags}")["f_short/mean"] for flags in both])
    figure = Figure(figsize=(9, 4), layout="constrained")
    figure.suptitle("The false short fraction is pile-up")
    panels = zip(figure.subplots(1, 2), (taus, fractions), ("tau, ns", "f_short"), strict=True)
    for axes, values, name in panels:
        for column, label in zip(np.array(values).T, ("without pile-up", "with"), strict=True):
            axes.plot(COUNT_RATES, column, "o-", label=label)
            print(f"Pile-up, {name} {label}:", *(f"{value:.5f}" for value in column))
        axes.set(xlabel="photons a second", ylabel=name)
        axes.legend()
    study.save(figure, "pile_up")


def figure_s1(study: Study) -> None:
    flags = f"--tau-short 0.1:1.5 --tau-long 1.5:6 {INSTRUMENT} --marginals"
    grid, mcmc = (
        study.fit(study.data / "figure1.h5", f"{flags} --method {method}")
        for method in ("grid", "mcmc")
    )
    figure = Figure(figsize=(9, 6), layout="constrained")
    figure.suptitle("S1: the grid against MCMC")
    for axes, name in zip(
        figure.subplots(2, 2).flat, ("f_short", "f_long", "tau_short", "tau_long"), strict=True
    ):
        for result, style, label in ((grid, "-", "grid"), (mcmc, ".", "MCMC")):
            edges = result[f"{name}/marginal_edges"]
            axes.plot(
                centres(edges), result[f"{name}/marginal"] / np.diff(edges), style, label=label
            )
            print(f"S1 {name}, {label}: {result[f'{name}/mean']:.5f} ± {result[f'{name}/sd']:.5f}")
        axes.set(xlabel=name, ylabel="density")
        axes.locator_params("x", nbins=4)
        axes.legend()
    study.save(figure, "S1")


def main() -> None:
    if len(sys.argv) != 4:
        sys.exit(__doc__)
    with tempfile.TemporaryDirectory() as scratch:
        study = Study(sys.argv[1], Path(sys.argv[2]), Path(sys.argv[3]), Path(scratch))
        study.output.mkdir(parents=True, exist_ok=True)
        for draw in (figure_1b, figures_2, figures_3, figure_pile_up, figure_s1):
            draw(study)
        lifetimes = study.fit(study.data / "masters.h5", f"--tau 0.1:8 {INSTRUMENT}")["tau/mean"][0]
        print(f"Lifetimes of the dyes: {lifetimes[0]:.4f} and {lifetimes[1]:.4f} ns")


if __name__ == "__main__":
    main()
