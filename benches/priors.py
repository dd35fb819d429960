"""The learned priors against what people do with dim images today. Prints Markdown.

Every other method gets its best setting, chosen with hindsight. With FLIMGRID_DATA, the public
images are tried too.
"""

import argparse
import json
import os
import tempfile
from collections.abc import Iterable
from pathlib import Path

import h5py
import numpy as np
from harness import ROUNDS, fit, header, result_of, row, run
from instrument import BINS, Array, decays
from phasorpy.phasor import phasor_filter_median, phasor_filter_pawflim, phasor_from_signal
from skimage.restoration import denoise_tv_chambolle

SCENES = ["nuclei", "smooth", "spots", "independent", "texture"]
RADII = [0, 1, 2, 3, 4, 6, 9, 14]
SHAPES = np.vstack([decays([0.6, 2.8]), np.full(BINS, 1 / BINS)])
# The public images, and what their files do not say.
IMAGES = {
    "sdt/neutrophils_nadh.sdt": ["--irf", "text/neutrophils_irf.asc", "--period", "80MHz"],
    "sdt/vf21_0mv.sdt": ["--irf", "sdt/vf21_irf.sdt"],
    "sdt/nadh_2ch.sdt": ["--irf", "sdt/nadh_2ch_irf.sdt", "--channel", "1"],
    "ptu/mtfp1_picoharp.ptu": ["--irf", "estimate"],
    "hdf5/microspheres_v73.mat": [
        "--irf",
        "hdf5/microspheres_irf_v73.mat",
        "--bin-width",
        "39ps",
        "--period",
        "80MHz",
    ],
    "ics/Csarseven.ics": ["--irf", "estimate", "--period", "80MHz"],
    "flimage/yn294a001.flim": ["--irf", "estimate", "--channel", "0"],
}
HELD_PHOTONS = 30


def scene(folder: Path, name: str, photons: int, seed: int, shape: str = "128x128") -> Path:
    path = folder / f"{name}_{shape}_{photons}_{seed}.h5"
    if not path.exists():
        settings = ["--pattern", name, "--shape", shape, "--photons", photons, "--seed", seed]
        run("simulate", "-o", path, *settings)
    return path


def read(path: Path, *names: str) -> list[Array]:
    with h5py.File(path) as file:
        return [file[name][()] for name in names]


def rms(values: Array) -> float:
    return float(np.sqrt(np.nanmean(values**2)))


def from_phasors(real: Array, imag: Array) -> Array:
    """Projects on the line between the two decays, which the true 2% of background has shrunk."""
    _, own_real, own_imag = phasor_from_signal(SHAPES[:2], axis=-1)
    short, long = 0.98 * (own_real + 1j * own_imag)
    return np.asarray(0.98 * ((real + 1j * imag - long) / (short - long)).real.clip(0, 1))


def others(counts: Array) -> dict[str, Iterable[Array]]:
    """Each other method's maps of f_short, at each of its settings."""
    mean, real, imag = phasor_from_signal(counts, axis=-1, harmonic=[1, 2])
    weighted = SHAPES / (np.array([0.49, 0.49, 0.02]) @ SHAPES)
    shares = counts @ np.linalg.solve(weighted @ SHAPES.T, weighted)[0] / counts.sum(-1).clip(1)
    sizes = [(size, repeat) for size in (3, 5, 7) for repeat in (0, 1, 2, 4)]
    medians = (phasor_filter_median(mean, real[0], imag[0], size=s, repeat=r) for s, r in sizes)
    depths = [(sigma, levels) for sigma in (1, 2, 3) for levels in (1, 2, 3, 4)]
    wavelets = (
        phasor_filter_pawflim(mean * BINS, real, imag, sigma=s, levels=n) for s, n in depths
    )
    weights = 2.0 ** np.arange(-8, 1, 0.5)
    return {
        "Median": (from_phasors(real, imag) for _, real, imag in medians),
        "pawFLIM": (from_phasors(real[0], imag[0]) for _, real, imag in wavelets),
        "TV": (denoise_tv_chambolle(shares, weight=w).clip(0, 1) for w in weights),
    }


def measure_scene(stack: Path) -> list[float]:
    """The errors of each method, and then the spatial prior's intervals."""
    counts, truth = read(stack, "counts", "truth/f_short")

    def error(*flags: object) -> float:
        fit(stack, "fixed", *flags)
        return rms(read(result_of(stack), "f_short/mean")[0] - truth)

    binned = [error("--bin", radius) for radius in RADII[:6]]
    errors = [min(rms(x - truth) for x in maps) for maps in others(counts.astype(float)).values()]
    errors += [error("--prior", "image"), error("--prior", "spatial")]
    sd, lower, upper = read(result_of(stack), "f_short/sd", "f_short/lower", "f_short/upper")
    held = (lower <= truth) & (truth <= upper)
    highest = held[truth >= np.quantile(truth, 0.98)].mean()
    ratios = [errors[-1] / min(binned), rms(sd) / errors[-1]]
    return [binned[0], min(binned), *errors, *ratios, held.mean(), highest]


def scenes(folder: Path, seeds: int) -> None:
    methods = "`uniform`", "Best `--bin`", "Median", "pawFLIM", "TV", "`image`", "`spatial`"
    header("Scene", "Photons", *methods, "Over best `--bin`", "sd over error", "Held", "Highest 2%")
    for name in SCENES:
        for photons in (20, 100):
            runs = np.array([measure_scene(scene(folder, name, photons, s)) for s in range(seeds)])
            spans = [
                f"{low:.2f}–{high:.2f}" for low, high in zip(runs.min(0), runs.max(0), strict=True)
            ]
            row(name, photons, *(f"{error:.3f}" for error in runs.mean(0)[:7]), *spans[7:])


def predicted(result: Path, fractions: list[Array] | None = None) -> Array:
    """Each pixel's probability of each bin; NaN where it was not fitted."""
    irf, efficiency = read(result, "pooled/irf", "pooled/efficiency")
    with h5py.File(result) as file:
        settings, found = (json.loads(file.attrs[name]) for name in ("settings", "calibration"))
    width, period = found["bin_width_ns"], found["period_ns"]
    delay = width * (np.arange(len(irf))[:, None] - np.arange(len(irf)))
    offsets = width * (np.arange(16) - 7.5) / 16
    window = np.zeros(len(irf))
    window[slice(*found["window_bins"])] = 1
    shapes = [
        sum(np.exp(-((delay + offset) % period) / float(settings[name])) for offset in offsets)
        @ irf
        for name in ("tau_short", "tau_long")
    ] + [window]
    fractions = fractions or read(result, "f_short/mean", "f_long/mean", "f_background/mean")
    rates = np.stack(fractions, -1) @ [efficiency * shape / (shape @ window) for shape in shapes]
    return np.asarray(rates / rates.sum(-1, keepdims=True))


def held_out(folder: Path, data: Path, name: str) -> None:
    """Fits a random part of an image's photons, and scores how well that predicts the others."""
    whole, part, result = (folder / f"{stem}.h5" for stem in ("whole", "part", "result"))
    flags = [str(data / flag) if "/" in flag else flag for flag in IMAGES[name]]
    run("fit", data / name, "-o", result, "--force", *flags)
    with h5py.File(result) as file:
        settings = json.loads(file.attrs["settings"])
    settings = {k: v for k, v in settings.items() if k not in ("channel", "dataset", "exclude")}
    run("convert", data / name, "-o", whole, "--force", *flags[2:])
    counts = read(whole, "counts")[0].astype(np.int64)
    totals = counts.sum(-1)
    share = min(HELD_PHOTONS / totals[totals > 0].mean(), 0.5)
    kept = np.random.default_rng(0).binomial(counts, share)
    with h5py.File(whole) as source, h5py.File(part, "w") as file:
        file.create_dataset("counts", data=kept.astype(np.uint16)).attrs.update(
            source["counts"].attrs
        )
    same = [f"--{key.replace('_', '-')}={value}" for key, value in settings.items()]

    def predict(*more: object) -> Array:
        run("fit", part, "-o", result, "--force", *same, *more)
        return predicted(result)

    spatial = predict("--prior", "spatial")
    is_scored = np.isfinite(spatial[..., 0])
    tested = (counts - kept)[is_scored] * (spatial[is_scored] > 0)

    def score(probabilities: Array) -> float:
        logs = np.log(probabilities.clip(1e-300))
        return float(1000 * (tested * logs).sum() / tested.sum())

    constant = score(
        predicted(
            result, read(result, *(f"pooled/f_{x}/mean" for x in ("short", "long", "background")))
        )
    )
    binned = [score(predict("--bin", radius)[is_scored]) - constant for radius in RADII]
    learned = [score(p[is_scored]) - constant for p in (predict("--prior", "image"), spatial)]
    photons = f"{kept.sum(-1)[is_scored].mean():.1f}"
    best = f"{max(binned):.2f} ({RADII[np.argmax(binned)]})"
    row(
        name,
        photons,
        f"{binned[0]:.1f}",
        best,
        *(f"{x:.2f}" for x in learned),
    )


def speed(folder: Path) -> None:
    header("512×512×256 at 20 photons", "Seconds", "Peak MB", "`uniform`, seconds", "Ratio")
    stack = scene(folder, "nuclei", 20, 0, "512x512")
    for model in ("fixed", "free"):
        runs = [(fit(stack, model, "--prior", "spatial"), fit(stack, model)) for _ in range(ROUNDS)]
        ours, base = (min(column) for column in zip(*runs, strict=True))
        usage = f"{ours.seconds:.2f}", f"{ours.megabytes:.0f}"
        row(model, *usage, f"{base.seconds:.2f}", f"{ours.seconds / base.seconds:.1f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parts = ["scenes", "images", "speed"]
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--seeds", type=int, default=3, help="of each scene")
    parser.add_argument("--folder", type=Path, help="keep the stacks here, for the next run")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = options.folder or Path(scratch)
        if "scenes" in options.parts:
            scenes(folder, options.seeds)
        if "images" in options.parts and "FLIMGRID_DATA" in os.environ:
            header("Image", "Photons", "`uniform`", "Best `--bin`", "`image`", "`spatial`")
            for name in IMAGES:
                held_out(folder, Path(os.environ["FLIMGRID_DATA"]) / "instruments", name)
        if "speed" in options.parts:
            speed(folder)


if __name__ == "__main__":
    main()
