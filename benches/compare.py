"""flimgrid beside its peers, in speed and in error. Prints Markdown."""

import os

# The peers are timed on one thread, and credited with perfect scaling to two.
for variable in ("OMP", "OPENBLAS", "MKL", "NUMBA"):
    os.environ[f"{variable}_NUM_THREADS"] = "1"

import argparse
import tempfile
import time
from pathlib import Path

import h5py
import numpy as np
from harness import ROUNDS, fit, header, result_of, row, simulate
from peers import FITTERS, Array, Fitter

SAMPLE = 4096


def errors(photons: Array, lifetimes: Array, true_share: Array, model: str) -> list[str]:
    """Root-mean-square errors over the pixels that did not fail, and the share that did."""
    order = np.argsort(lifetimes, 1)
    photons, lifetimes = (np.take_along_axis(values, order, 1) for values in (photons, lifetimes))
    with np.errstate(all="ignore"):
        share = photons[:, 0] / photons.sum(1)
    sound = (share >= 0) & (share <= 1) & (lifetimes[:, 0] > 0) & (lifetimes[:, 1] < 12.5)
    misses = [share - true_share, lifetimes[:, 0] - 0.6, lifetimes[:, 1] - 2.8]
    cells = [f"{np.sqrt(np.mean(miss[sound] ** 2)):.3f}" for miss in misses]
    return [cells[0], *(cells[1:] if model == "free" else ["", ""]), f"{1 - sound.mean():.1%}"]


def cost_of(fitter: Fitter, counts: Array, irf: Array, width: float) -> float:
    """Microseconds a pixel, halved."""
    started = time.perf_counter()
    fitter(counts, irf, width)
    return (time.perf_counter() - started) / len(counts) * 1e6 / 2


def compare(stack: Path, photons: int, model: str) -> str:
    """Prints a row for each program, and returns a line on flimgrid's intervals."""
    ours = fit(stack, model)
    with h5py.File(stack) as source, h5py.File(result_of(stack)) as result:
        truth = {name: values[()].ravel() for name, values in source["truth"].items()}
        pixels = len(truth["f_short"])
        sample = np.random.default_rng(0).choice(pixels, min(SAMPLE, pixels), replace=False)
        counts = source["counts"][()].reshape(pixels, -1)[sample].astype(float)
        irf, width = source["irf"][()], float(source["counts"].attrs["bin_width_ns"])

        def read(name: str, summary: str) -> Array:
            return np.asarray(result[name][summary][()].ravel() if name in result else truth[name])

        estimates = [
            np.stack([read(f"{kind}_{part}", "mean")[sample] for part in ("short", "long")], 1)
            for kind in ("f", "tau")
        ]
        covered = [
            f"{name} {np.mean((read(name, 'lower') <= true) & (true <= read(name, 'upper'))):.1%}"
            for name, true in truth.items()
            if name in result
        ]
        unresolved = np.count_nonzero(result["flags"][()] & result["flags"].attrs["unresolved"])
    true_share = (truth["f_short"] / (truth["f_short"] + truth["f_long"]))[sample]

    # These fits are the peers' warm-up.
    peers = FITTERS[model]
    found = {name: fitter(counts, irf, width) for name, fitter in peers.items()}
    costs = dict.fromkeys(peers, np.inf)
    for _ in range(ROUNDS):
        ours = min(ours, fit(stack, model))
        for name, fitter in peers.items():
            costs[name] = min(costs[name], cost_of(fitter, counts, irf, width))

    our_cost = ours.seconds / pixels * 1e6
    accuracy = errors(estimates[0], estimates[1], true_share, model)
    row(model, photons, "flimgrid", f"{our_cost:.2f}", "1", *accuracy)
    for name, cost in costs.items():
        accuracy = errors(*found[name], true_share, model)
        row("", "", name, f"{cost:.1f}", f"{cost / our_cost:.1f}", *accuracy)
    usage = f"{ours.seconds:.2f} s, {ours.megabytes:.0f} MB"
    return f"- {model}, {photons} photons: {usage}; {unresolved} unresolved; covered: {', '.join(covered)}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--shape", default="512x512")
    parser.add_argument("--folder", type=Path, help="keep the stacks here, for the next run")
    args = parser.parse_args()
    costs = ["µs a pixel", "Times flimgrid's"]
    header("Lifetimes", "Photons", "Program", *costs, "Share", "τ short", "τ long", "Failed")
    with tempfile.TemporaryDirectory() as scratch:
        lines = [
            compare(simulate(args.folder or Path(scratch), args.shape, photons), photons, model)
            for model in FITTERS
            for photons in (100, 1000, 10_000)
        ]
    print("", *lines, sep="\n")


if __name__ == "__main__":
    main()
