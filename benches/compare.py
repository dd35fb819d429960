"""flimgrid beside its peers, in speed and in error, all on one thread. Prints Markdown."""

import os

for variable in ("OMP", "OPENBLAS", "MKL", "NUMBA"):
    os.environ[f"{variable}_NUM_THREADS"] = "1"

import argparse
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import h5py
import numpy as np
from harness import fit, header, result_of, row
from instrument import PERIOD, Array
from peers import FITTERS, Fit, least_squares, with_fixed_lifetimes
from workloads import WORKLOADS

# The pixels that every program's errors are taken on, and that the peers in memory are timed on.
SAMPLE = 4096
NUMPY = "numpy"
PEERS = list(dict.fromkeys([NUMPY, *FITTERS["fixed"], *FITTERS["free"]]))


def errors(found: Fit, truth: Fit, model: str) -> list[str]:
    """Root-mean-square errors over the pixels that did not fail, and the share that did."""
    order = np.argsort(found[1], 1)
    photons, lifetimes = (np.take_along_axis(values, order, 1) for values in found)
    with np.errstate(all="ignore"):
        share = photons[:, 0] / photons.sum(1)
    sound = (share >= 0) & (share <= 1) & (lifetimes[:, 0] > 0) & (lifetimes[:, 1] < PERIOD)
    misses = [share - truth[0][:, 0] / truth[0].sum(1), *(lifetimes - truth[1]).T]
    cells = [f"{np.sqrt(np.mean(miss[sound] ** 2)):.4f}" for miss in misses]
    return [cells[0], *(cells[1:] if model == "free" else ["", ""]), f"{1 - sound.mean():.1%}"]


def seconds_of(job: Callable[[], object]) -> float:
    started = time.perf_counter()
    job()
    return time.perf_counter() - started


def compare(name: str, stack: Path, peers: list[str], turns: int) -> str:
    """Prints a row for each program, and returns a line on flimgrid's intervals."""
    model = WORKLOADS[name].model
    ours = fit(stack, model, threads=1)
    with h5py.File(stack) as source, h5py.File(result_of(stack)) as result:
        truth = {name: values[()].ravel() for name, values in source["truth"].items()}
        pixels = len(truth["f_short"])
        sample = np.random.default_rng(0).choice(pixels, min(SAMPLE, pixels), replace=False)
        counts = source["counts"][()].reshape(pixels, -1)[sample].astype(float)

        def read(name: str, summary: str) -> Array:
            return np.asarray(result[name][summary][()].ravel() if name in result else truth[name])

        def components(values: Callable[[str], Array]) -> Fit:
            shares, lifetimes = (
                np.stack([values(f"{kind}_{part}")[sample] for part in ("short", "long")], 1)
                for kind in ("f", "tau")
            )
            return shares, lifetimes

        found = {"flimgrid": components(partial(read, summary="mean"))}
        true_fit = components(truth.__getitem__)
        covered = [
            f"{name} {np.mean((read(name, 'lower') <= true) & (true <= read(name, 'upper'))):.1%}"
            for name, true in truth.items()
            if name in result
        ]
        unresolved = np.count_nonzero(result["flags"][()] & result["flags"].attrs["unresolved"])

    # Each job with its pixels. The fits for the errors are the peers' warm-up.
    jobs: dict[str, tuple[Callable[[], object], int]] = {}
    if model == "fixed" and NUMPY in peers:
        output = stack.with_name("least_squares.h5")
        jobs[NUMPY] = partial(least_squares, stack, output), pixels
        least_squares(stack, output)
        with h5py.File(output) as file:
            found[NUMPY] = with_fixed_lifetimes(file["photons"][()].reshape(pixels, 3)[sample, :2])
    for peer, fitter in FITTERS[model].items():
        if peer in peers:
            jobs[peer], found[peer] = (partial(fitter, counts), len(counts)), fitter(counts)
    costs = dict.fromkeys(jobs, np.inf)
    for turn in range(turns):
        if turn > 0:
            ours = min(ours, fit(stack, model, threads=1))
        for peer, (job, size) in jobs.items():
            costs[peer] = min(costs[peer], seconds_of(job) / size)

    costs = {"flimgrid": ours.seconds / pixels} | costs
    for program, cost in costs.items():
        speed = f"{cost * 1e6:.2f}", f"{cost / costs['flimgrid']:.2f}"
        first = name if program == "flimgrid" else ""
        row(first, program, *speed, *errors(found[program], true_fit, model))
    usage = f"{ours.seconds:.2f} s, {ours.megabytes:.0f} MB"
    return f"- {name}: {usage}; {unresolved} unresolved; covered: {', '.join(covered)}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workloads", nargs="+", choices=WORKLOADS, default=list(WORKLOADS))
    parser.add_argument("--peers", nargs="*", choices=PEERS, default=PEERS)
    parser.add_argument("--turns", type=int, default=3, help="each program gets its best time")
    parser.add_argument("--shape", default="512x512", metavar="YxX")
    parser.add_argument("--folder", type=Path, help="keep the stacks here, for the next run")
    args = parser.parse_args()
    if args.turns < 1 or args.shape.count("x") != 1:
        parser.error("give at least one turn, and a shape such as 512x512")
    costs = ["µs a pixel", "Times flimgrid's"]
    header("Workload", "Program", *costs, "Share", "τ short", "τ long", "Failed")
    with tempfile.TemporaryDirectory() as scratch:
        folder = args.folder or Path(scratch)
        folder.mkdir(parents=True, exist_ok=True)
        lines = [
            compare(name, WORKLOADS[name].stack(folder, args.shape), args.peers, args.turns)
            for name in args.workloads
        ]
    print("", *lines, sep="\n")


if __name__ == "__main__":
    main()
