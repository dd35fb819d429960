"""Draws the README's dim image under three settings: dim_figure.py FLIMGRID INSTRUMENTS OUT.png."""

import subprocess
import sys
import tempfile
from pathlib import Path

import h5py
import matplotlib.pyplot as plt
import numpy as np
from scipy.ndimage import uniform_filter

SETTINGS = ["--prior uniform", "--bin 3", "--prior spatial"]
CROP = np.s_[355:480, 355:480]


def main() -> None:
    program, folder, output = sys.argv[1], Path(sys.argv[2]) / "sdt", sys.argv[3]
    command = [program, "fit", str(folder / "nadh_2ch.sdt"), "--channel", "1", "--quiet", "--force"]
    command += ["--irf", str(folder / "nadh_2ch_irf.sdt")]
    figure, panels = plt.subplots(1, 3, figsize=(10, 3.4), layout="constrained")
    colours = plt.get_cmap("viridis").with_extremes(bad="black")
    with tempfile.TemporaryDirectory() as scratch:
        result, maps = Path(scratch) / "result.h5", []
        for setting in SETTINGS:
            subprocess.run([*command, "-o", str(result), *setting.split()], check=True)
            with h5py.File(result) as file:
                maps.append(file["a_short/mean"][CROP])
                photons = file["photons"][CROP]
    # Every panel shows the pixels that lie in a cell and have photons of their own.
    is_shown = (photons > 0) & (uniform_filter(photons, 3) > 1)
    for panel, setting, values in zip(panels, SETTINGS, maps, strict=True):
        shown = np.where(is_shown, values, np.nan)
        picture = panel.imshow(shown, cmap=colours, vmin=0.65, vmax=0.95)
        panel.set(title=setting, xticks=[], yticks=[])
    print(f"The median pixel shown has {np.median(photons[is_shown]):.0f} photons.")
    figure.colorbar(picture, ax=panels, label="a_short", shrink=0.85)
    figure.savefig(output, dpi=100, bbox_inches="tight")


if __name__ == "__main__":
    main()
