"""How flimgrid's time and memory grow with pixels, bins and threads. Prints Markdown."""

import argparse
import os
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import h5py
import numpy as np
from harness import ROUNDS, Run, fit, header, row, run, simulate


def read(stack: Path, whole: bool = False) -> Run:
    """h5py reading the counts: into one array, or a row at a time into a buffer, which is faster."""
    started = time.perf_counter()
    with h5py.File(stack) as file:
        counts = file["counts"]
        if whole:
            counts[()]
        else:
            buffer = np.empty(counts.shape[1:], counts.dtype)
            for y in range(len(counts)):
                counts.read_direct(buffer, np.s_[y])
    return Run(time.perf_counter() - started, 0)


def from_disk(job: Callable[[], Run], stack: Path) -> Run:
    """Takes the stack out of the page cache first."""
    with stack.open("rb") as file:
        os.fsync(file)
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
    return job()


def measure(folder: Path) -> None:
    image = simulate(folder, "512x512", 1000)
    planes, sparse = simulate(folder, "10x512x512", 1000), simulate(folder, "512x512", 0.01)
    long, large = simulate(folder, "256x256", 1000, bins=4096), simulate(folder, "2048x2048", 1000)
    mask, packed = np.zeros((512, 512), np.uint8), folder / "gzip.h5"
    mask[:8, :8] = 1
    np.save(folder / "mask.npy", mask)
    run("convert", image, "-o", packed, "--force")
    tilted = folder / "tilted.h5"
    scene = "--shape", "512x512", "--pattern", "gradient", "--irf-tilt", "100ps"
    run("simulate", "-o", tilted, "--force", *scene)
    masked = "--mask", folder / "mask.npy"
    fixed, free = partial(fit, image, "fixed"), partial(fit, image, "free")
    wide, by_rows = partial(fit, long, "fixed"), partial(read, long)
    cases: list[tuple[str, Callable[[], Run], str, Callable[[], Run]]] = [
        ("Ten planes of 512×512×256, fixed", partial(fit, planes, "fixed"), "One", fixed),
        ("The same, free", partial(fit, planes, "free"), "One", free),
        ("2048×2048×256, fixed", partial(fit, large, "fixed"), "512×512", fixed),
        ("The same, free", partial(fit, large, "free"), "512×512", free),
        ("One plane on one thread, fixed", partial(fixed, threads=1), "Two threads", fixed),
        ("The same, free", partial(free, threads=1), "Two threads", free),
        (
            "A tilt of 100 ps with `--irf-shift field`, fixed",
            partial(fit, tilted, "fixed", "--irf-shift", "field"),
            "No tilt",
            fixed,
        ),
        ("All but 64 pixels masked, fixed", partial(fixed, *masked), "None", fixed),
        ("The same, free", partial(free, *masked), "None", free),
        ("99% of the pixels empty, fixed", partial(fit, sparse, "fixed"), "None", fixed),
        ("Compressed by `convert`, fixed", partial(fit, packed, "fixed"), "Uncompressed", fixed),
        ("256×256×4096, fixed", wide, "h5py reading it whole", partial(read, long, whole=True)),
        ("The same", wide, "h5py reading it by rows", by_rows),
    ]
    if hasattr(os, "posix_fadvise"):
        cold = [partial(from_disk, job, long) for job in (wide, by_rows)]
        cases.append(("The same, from the disk", cold[0], "h5py reading it by rows", cold[1]))
    header("Job", "Seconds", "Peak MB", "Against", "Seconds", "Ratio")
    for name, job, base_name, base_job in cases:
        runs = [(job(), base_job()) for _ in range(ROUNDS)]
        ours, base = (min(column) for column in zip(*runs, strict=True))
        usage = f"{ours.seconds:.2f}", f"{ours.megabytes:.0f}"
        row(name, *usage, base_name, f"{base.seconds:.2f}", f"{ours.seconds / base.seconds:.2f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folder", type=Path, help="keep the stacks here, for the next run")
    with tempfile.TemporaryDirectory() as scratch:
        measure(parser.parse_args().folder or Path(scratch))


if __name__ == "__main__":
    main()
