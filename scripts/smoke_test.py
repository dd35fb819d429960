"""Checks that an installed flimgrid fits an image, far from any checkout.

python scripts/smoke_test.py PROGRAM      # a binary
python scripts/smoke_test.py              # the package of this Python, and its command
"""

import csv
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

TAU_NS = 2.5


def check_command(program: list[str], folder: Path) -> None:
    """A batch, twice, so that it expands a wildcard and replaces its files, in a folder with an awkward name."""

    def run(line: str) -> None:
        subprocess.run([*program, *line.split()], cwd=folder, check=True)

    for seed in (1, 2):
        run(f"simulate -o in{seed}.h5 --shape 32x32 --tau {TAU_NS} --seed {seed}")
    (folder / "all.npy").write_bytes(
        b"\x93NUMPY\x01\x00\x76\x00"
        + b"{'descr': '|u1', 'fortran_order': False, 'shape': (32, 32)}".ljust(117)
        + b"\n"
        + b"\x01" * 32 * 32
    )
    for _ in range(2):
        run("fit in?.h5 --tau 0.5:5 --labels all.npy -o out --report --force")
    with open(folder / "out" / "regions.csv", encoding="utf-8") as table:
        found = [float(row["tau_mean_ns"]) for row in csv.DictReader(table)]
    if len(found) != 2 or any(abs(tau - TAU_NS) > 0.05 for tau in found):
        sys.exit(f"the command found {found} ns in two images of {TAU_NS} ns")


def check_package() -> None:
    import flimgrid

    result = flimgrid.fit(flimgrid.simulate(shape=(32, 32), tau=TAU_NS), tau=(0.5, 5))
    if abs(float(result.pooled_tau_mean) - TAU_NS) > 0.05:
        sys.exit(f"the package found {float(result.pooled_tau_mean)} ns for {TAU_NS} ns")
    if not Path(flimgrid.__file__).with_name("napari.yaml").exists():
        sys.exit("the package lacks napari's manifest")


def main() -> None:
    if len(sys.argv) > 1:
        program = [str(Path(shutil.which(sys.argv[1]) or sys.argv[1]).absolute())]
    else:
        program = [sys.executable, "-m", "flimgrid"]
        check_package()
    with tempfile.TemporaryDirectory(prefix="flimgrid µ ") as folder:
        check_command(program, Path(folder))
    print("It works.")


if __name__ == "__main__":
    main()
