"""How flimgrid's time and memory grow with pixels, bins and threads. Prints Markdown."""

import argparse
import tempfile
import time
from pathlib import Path

import h5py
import numpy as np
from harness import Run, fit, header, row, simulate


def read_once(stack: Path) -> Run:
    """h5py reading the counts a row at a time."""
    started = time.perf_counter()
    with h5py.File(stack) as file:
        counts = file["counts"]
        buffer = np.empty(counts.shape[1:], counts.dtype)
        for y in range(len(counts)):
            counts.read_direct(buffer, np.s_[y])
    return Run(time.perf_counter() - started, 0)


def measure(folder: Path) -> None:
    image, small = simulate(folder, "512x512", 1000), simulate(folder, "256x256", 1000)
    long = simulate(folder, "256x256", 1000, bins=4096)
    mask = np.zeros((512, 512), np.uint8)
    mask[:8, :8] = 1
    np.save(folder / "mask.npy", mask)
    fixed, free = fit(image, "fixed"), fit(small, "free")
    reading = min(read_once(long) for _ in range(3))
    cases = [
        ("512×512×256, fixed", fixed, fixed, "itself"),
        ("Ten such planes", fit(simulate(folder, "10x512x512", 1000), "fixed"), fixed, "one"),
        ("On one thread", fit(image, "fixed", threads=1), fixed, "two"),
        (
            "All but 64 pixels masked",
            fit(image, "fixed", "--mask", folder / "mask.npy"),
            fixed,
            "none",
        ),
        ("99% of the pixels empty", fit(simulate(folder, "512x512", 0.01), "fixed"), fixed, "none"),
        ("256×256×256, free", free, free, "itself"),
        ("On one thread", fit(small, "free", threads=1, repeats=2), free, "two"),
        ("256×256×4096, fixed", fit(long, "fixed"), reading, "h5py reading it"),
    ]
    header("Job", "Seconds", "Peak MB", "Ratio", "To")
    for name, ours, base, base_name in cases:
        ratio = ["", ""] if ours is base else [f"{ours.seconds / base.seconds:.2f}", base_name]
        row(name, f"{ours.seconds:.2f}", f"{ours.megabytes:.0f}", *ratio)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folder", type=Path, help="keep the stacks here, for the next run")
    with tempfile.TemporaryDirectory() as scratch:
        measure(parser.parse_args().folder or Path(scratch))


if __name__ == "__main__":
    main()
