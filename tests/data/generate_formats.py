"""Writes the fixtures of containers, TIFF series and vendors' formats. See generate.py.

It needs scipy too. No library writes ICS, .bin, .flim or FLIM LABS' JSON, so they are spelt out here.
"""

import gzip
import json
import struct
from pathlib import Path

import numpy as np
import scipy.io
import tifffile
from generate import DECAY, LABELS, PLANES, STACK, folder

GREY = {"photometric": "minisblack"}
SCALES = {"bin_width_ns": 0.5, "period_ns": 8.0, "pixel_size_x_um": 0.25, "pixel_size_y_um": 0.5}
TABLE = np.stack([0.5 * np.arange(16), DECAY], axis=1)


def write_containers(out: Path) -> None:
    workspace = {"cube": STACK, "irf": DECAY, "mask": LABELS, "remark": "cells", **SCALES}
    scipy.io.savemat(out / "plain.mat", workspace)
    scipy.io.savemat(out / "packed.mat", {**workspace, "cube": STACK * 1.0}, do_compression=True)
    cells = np.array([np.zeros((0, 0)), DECAY, "text"], object)
    sample = {"phases": STACK * 1j, "cells": cells, "cube": STACK, "irf": DECAY, **SCALES}
    scipy.io.savemat(out / "nested.mat", {"sample": sample}, do_compression=True)
    np.savez(out / "plain.npz", **workspace, settings={"pickled": True})
    np.savez(out / "named_axes.npz", counts=PLANES, axes="HYX", irf=DECAY, **SCALES)
    packed = {**workspace, "cube": np.asfortranarray(STACK.astype(">f4"))}
    np.savez_compressed(out / "packed.npz", **packed)
    channels = {"counts": [STACK, STACK], "axes": "CYXH", "irf": [DECAY, 3 * DECAY]}
    np.savez_compressed(out.parent / "channels.npz", **channels)


def write_curves(out: Path) -> None:
    scipy.io.savemat(out / "beside.mat", {"time": TABLE[:, 0] * 1e-9, "signal": DECAY})
    scipy.io.savemat(out / "table.mat", {"measured": TABLE})
    np.savez(out / "beside.npz", time_ps=TABLE[:, 0] * 1e3, signal=DECAY)
    np.save(out / "rows.npy", TABLE.T)
    tifffile.imwrite(out / "table.tif", TABLE.astype("f4"))


def write_ics(out: Path) -> None:
    def header(version: str, *lines: str) -> bytes:
        text = "\n".join([" ", f"ics_version {version}", "filename cells", *lines, ""])
        return text.replace(" ", "\t").encode()

    first = header(
        "1.0",
        "layout order bits x y t",
        "layout sizes 32 5 3 16",
        "representation format real",
        "representation byte_order 4 3 2 1",
        "parameter scale 1 0.25 500 500",
        "parameter units relative micrometers nm ps",
    )
    (out / "pair.ics").write_bytes(first.replace(b"\n", b"\r\n"))
    (out / "pair.ids").write_bytes(PLANES.astype(">f4").tobytes())
    second = header(
        "2.0",
        "layout order bits x y z",
        "layout sizes 16 16 5 3",
        "representation format integer",
        "representation sign unsigned",
        "representation compression gzip",
        "representation byte_order 1 2",
        "history labels t x y",
        "history extents 8e-9 1.25e-6 1.5e-6",
        "history units s m m",
        "end ",
    )
    (out / "packed.ics").write_bytes(second + gzip.compress(STACK.tobytes(), mtime=0))


def write_tiff(out: Path) -> None:
    sizes = {"PhysicalSizeX": 250, "PhysicalSizeXUnit": "nm", "PhysicalSizeY": 0.5}
    timing = {"TimeIncrement": 0.5, "TimeIncrementUnit": "ns"}
    with tifffile.TiffWriter(out / "series.ome.tif") as file:
        file.write(np.ones((9, 2, 2), "u1"), metadata={"axes": "ZYX", "Name": "overview"}, **GREY)
        file.write(PLANES, metadata={"axes": "TYX", "Name": "decays", **sizes, **timing}, **GREY)
    with tifffile.TiffWriter(out / "series.tif") as file:
        file.write(LABELS, **GREY)
        file.write(PLANES, **GREY)
    tifffile.imwrite(
        out / "calibrated.tif",
        PLANES,
        imagej=True,
        resolution=(4, 2),
        metadata={"axes": "TYX", "unit": "\\u00B5m", "finterval": 0.5, "tunit": "ns"},
    )


def write_flimage(out: Path) -> None:
    """The second channel is off, and the third is half as bright as the first."""
    state = [
        "Acq.pixelsPerLine = 5",
        "Acq.linesPerFrame = 3",
        "Acq.nChannels = 3",
        "Acq.acquisition = [True, False, True]",
        "Acq.acqFLIMA = [True, True, True]",
        "Spc.datainfo.syncRate = [125000000, 0, 0]",
        "Spc.spcData.n_dataPoint = 16",
        "Spc.spcData.resolution = [500, 500, 500]",
    ]
    both = np.stack([STACK, STACK // 2])
    for name, page in [
        ("Linear", both.reshape(1, -1)),
        ("ZLinear", np.tile(both.reshape(1, -1), (2, 1))),
        ("ChTime_YX", both.transpose(1, 2, 0, 3).reshape(15, 32)),
        ("Time_ChYX", both.reshape(30, 16)),
        ("ChYX_Time", both.reshape(30, 16).T),
    ]:
        lines = ["FLIMimage parameters", *(f"State.{line};" for line in state), f"Format = {name};"]
        with tifffile.TiffWriter(out / f"{name}.flim") as file:
            for times, dtype in [(1, "u1"), (2, "u2")]:
                values = (times * page).astype(dtype)
                file.write(values, description="\r\n".join(lines), metadata=None, **GREY)


def write_vendors(out: Path) -> None:
    header = struct.pack("<iifif", 5, 3, 0.25, 16, 0.5)
    (out / "symphotime.bin").write_bytes(header + STACK.astype("<i4").tobytes())
    pixels = [[[at, int(n)] for at, n in enumerate(pixel) if n] for pixel in STACK.reshape(15, 16)]
    state = {"file_id": list(b"IMG1"), "laser_period_ns": 12.8, "image_width": 5, "image_height": 3}
    content = {"header": state, "data": [[[]] * 15, pixels]}
    (out / "flimlabs.json").write_text(json.dumps(content, separators=(",", ":")))


if __name__ == "__main__":
    write_containers(folder("containers"))
    write_curves(folder("curves"))
    write_ics(folder("ics"))
    write_tiff(folder("series"))
    write_flimage(folder("flimage"))
    write_vendors(folder("vendors"))
