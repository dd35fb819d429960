"""Runs flimgrid as a whole process, on the benchmarks' workload."""

import os
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
PROGRAM = os.environ.get("FLIMGRID", str(ROOT / "target/release/flimgrid"))
# Jobs that are compared take turns this many times, and each is given its best time.
ROUNDS = 5
MODELS = {
    "fixed": ["--tau-short", "0.6", "--tau-long", "2.8"],
    "free": ["--tau-short", "0.1:1.5", "--tau-long", "1.5:5"],
    # A donor takes the place of the long lifetime.
    "quenched": ["--tau-short", "0.6"],
}


@dataclass(order=True)
class Run:
    seconds: float
    megabytes: float


# A process inherits the peak memory of the one that starts it, so a small one does the starting.
LAUNCHER = """
import os, sys, time
started = time.perf_counter()
_, status, usage = os.wait4(os.spawnv(os.P_NOWAIT, sys.argv[1], sys.argv[1:]), 0)
print(time.perf_counter() - started, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6)
sys.exit(os.waitstatus_to_exitcode(status))
"""


def run(*args: object) -> Run:
    """The wall time and the peak resident memory of one command."""
    command = [sys.executable, "-S", "-c", LAUNCHER, PROGRAM, *map(str, args), "--quiet"]
    printed = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout
    return Run(*map(float, printed.splitlines()[-1].split()))


def simulate(folder: Path, shape: str, photons: float, bins: int = 256) -> Path:
    """Uncompressed uint16, with f_short from 0.1 to 0.7 across the image and 2% background."""
    path = folder / f"{shape}x{bins}_{photons}.h5"
    if not path.exists():
        size = ["--shape", shape, "--bins", bins, "--photons", photons]
        run("simulate", "-o", path, "--pattern", "gradient", *size)
    return path


def fit(stack: Path, model: str, *flags: object, threads: int = 2) -> Run:
    """With every setting but the lifetimes at its default."""
    hardware = ["--backend", "cpu", "--threads", threads]
    result_of(stack).unlink(missing_ok=True)
    return run("fit", stack, "-o", result_of(stack), *hardware, *MODELS[model], *flags)


def result_of(stack: Path) -> Path:
    return stack.with_name("result.h5")


def row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def header(*cells: str) -> None:
    print()
    row(*cells)
    print("|---" * len(cells) + "|")
