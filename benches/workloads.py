"""The images that the programs are compared on."""

from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np
from harness import simulate
from instrument import BINS, PERIOD, WIDTH, decays, irf

BACKGROUND = 0.02


def varied(folder: Path, shape: str) -> Path:
    """An image in which no two pixels are alike, stored as `flimgrid simulate` would store it."""
    path = folder / f"{shape}x{BINS}_varied.h5"
    if path.exists():
        return path
    rng, size = np.random.default_rng(0), tuple(map(int, shape.split("x")))
    f_short = rng.uniform(0.1, 0.7, size)
    truth = {
        "tau_short": rng.uniform(0.3, 0.9, size),
        "tau_long": rng.uniform(2, 3.5, size),
        "f_short": f_short,
        "f_long": 1 - BACKGROUND - f_short,
        "f_background": np.full(size, BACKGROUND),
    }
    photons = 10 ** rng.uniform(1, 4, size)
    unfinished = path.with_suffix(".part")
    with h5py.File(unfinished, "w") as file:
        counts = file.create_dataset("counts", (*size, BINS), np.uint16)
        counts.attrs.update(axes="YXH", bin_width_ns=WIDTH, period_ns=PERIOD)
        for y in range(size[0]):
            shares = BACKGROUND / BINS + sum(
                truth[f"f_{part}"][y, :, None] * decays(truth[f"tau_{part}"][y])
                for part in ("short", "long")
            )
            counts[y] = rng.poisson(photons[y, :, None] * shares)
        file["irf"] = irf()
        for name, values in truth.items():
            file[f"truth/{name}"] = values
    return unfinished.rename(path)


@dataclass
class Workload:
    model: str
    # None for the varied image, whose pixels have 10 to 10,000.
    photons: int | None

    def stack(self, folder: Path, shape: str) -> Path:
        if self.photons is None:
            return varied(folder, shape)
        return simulate(folder, shape, self.photons)


WORKLOADS = {
    f"{model}-{photons}": Workload(model, photons)
    for model in ("fixed", "free")
    for photons in (100, 1000, 10_000)
} | {"varied": Workload("free", None)}
