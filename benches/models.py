"""What each extension of the model costs, against two fixed lifetimes. Prints Markdown."""

import argparse
import tempfile
from pathlib import Path

from harness import ROUNDS, fit, header, row, run, simulate

PHOTONS = 1000


def measure(folder: Path, shape: str, rounds: int) -> None:
    plain, stack = simulate(folder, shape, PHOTONS), folder / "extended.h5"
    unstained = folder / "unstained.h5"
    run("simulate", "-o", unstained, "--shape", 1, "--photons", 1e7, "--tau", 1.4, "--force")
    # Each model's flags serve `simulate` and `fit` alike.
    models: dict[str, list[object]] = {
        "Scatter": ["--scatter"],
        "A background decay": ["--background-decay", unstained],
        "Three lifetimes": ["--tau-middle", 1.3],
        "A donor of two states": ["--donor-lifetimes", "1.2=0.4,3.2=0.6"],
        "Pile-up at 0.4 photons a pulse": ["--pulses", PHOTONS / 0.4],
        "A dead time of 30 ns at 0.15": ["--pulses", PHOTONS / 0.15, "--dead-time", 30],
    }
    header(f"{shape}×256 at {PHOTONS} photons, fixed", "Seconds", "Peak MB", "Without", "Ratio")
    for name, flags in models.items():
        size = ["--shape", shape, "--photons", PHOTONS, "--pattern", "gradient"]
        run("simulate", "-o", stack, "--force", *size, *flags)
        model = "quenched" if "--donor-lifetimes" in flags else "fixed"
        runs = [(fit(stack, model, *flags), fit(plain, "fixed")) for _ in range(rounds)]
        ours, base = (min(column) for column in zip(*runs, strict=True))
        usage = f"{ours.seconds:.2f}", f"{ours.megabytes:.0f}"
        row(name, *usage, f"{base.seconds:.2f}", f"{ours.seconds / base.seconds:.2f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--shape", default="512x512")
    parser.add_argument("--rounds", type=int, default=ROUNDS)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        measure(Path(scratch), options.shape, options.rounds)


if __name__ == "__main__":
    main()
