"""Writes the readers' fixtures with the libraries that people use.

Run from any folder, with numpy, h5py, xarray, h5netcdf, tifffile, ptufile and Pillow installed.
Every stack holds `STACK` and every label image `LABELS`; src/io/tests/mod.rs has the same formulas.
"""

from pathlib import Path

import h5py
import numpy as np
import ptufile
import tifffile
import xarray
from PIL import Image

HERE = Path(__file__).parent
DECAY = np.array([0, 0, 12, 8, 6, 4, 3, 2, 1, 1, 1, 0, 0, 0, 0, 1])
STACK = (np.arange(1, 16).reshape(3, 5, 1) * DECAY).astype("u2")
PLANES = STACK.transpose(2, 0, 1)
LABELS = (np.arange(15).reshape(3, 5) % 4).astype("u1")


def folder(name: str) -> Path:
    (HERE / name).mkdir(exist_ok=True)
    return HERE / name


def write_hdf5(out: Path) -> None:
    with h5py.File(out / "variants.h5", "w") as file:
        file.attrs.update(bin_width_ns=0.5, period_ns=np.array([12.5], "f4"))
        for dtype in ["u1", ">u2", "<i2", ">i4", "u8", "i8", "f2", ">f4", "f8"]:
            name = dtype.replace(">", "be_").replace("<", "")
            file.create_dataset(f"types/{name}", data=STACK.astype(dtype)).attrs["axes"] = "YXH"
        attributes = {
            "fixed": np.bytes_("HYX"),
            "fixed_utf8": np.array(b"HYX", h5py.string_dtype("utf-8", 5)),
            "one_element": np.array([b"hyx"]),
            "letters": ["H", "Y", "X"],
            "words": "microtime, y, x",
        }
        for name, axes in attributes.items():
            file.create_dataset(f"axes/{name}", data=PLANES).attrs["axes"] = axes
        labelled = file.create_dataset("axes/labels", data=STACK.transpose(0, 2, 1))
        for dimension, label in zip(labelled.dims, ["y", "tau", "x"], strict=True):
            dimension.label = label
        for name in ["gzip", "lzf"]:
            file.create_dataset(
                f"packed/{name}",
                data=PLANES,
                chunks=(9, 2, 3),
                compression=name,
                shuffle=True,
            )
        file["bad/flat"] = np.ones((8, 8, 8), "u1")
        file["bad/text"] = ["a", "b"]
        for name, value in [("negative", -1), ("nan", np.nan)]:
            values = STACK.astype("f4")
            values[1, 3, 7] = value
            file[f"bad/{name}"] = values
        packed = file.create_dataset(
            "bad/zstd",
            (8,),
            "u2",
            chunks=(8,),
            compression=32015,
            allow_unknown_filter=True,
        )
        packed.id.write_direct_chunk((0,), b"opaque")
        file.create_dataset("bad/huge", (1 << 20, 1 << 20, 256), "u2", chunks=(1, 1, 256))
        file["loop"] = file["/"]
        file["dangling"] = h5py.SoftLink("/nowhere")

    time = ("time", 250 + 500.0 * np.arange(16), {"units": "ps"})
    array = xarray.DataArray(PLANES, dims=("time", "y", "x"), coords={"time": time}, name="photons")
    array.to_netcdf(out / "xarray.nc", engine="h5netcdf")

    with h5py.File(out / "matlab.mat", "w", userblock_size=512) as file:
        for name, values in [
            ("cube", STACK),
            ("irf", DECAY[None]),
            ("bin_width_ns", [[0.5]]),
            ("mask", LABELS),
        ]:
            file.create_dataset(name, data=np.array(values, "f8").T).attrs["MATLAB_class"] = (
                np.bytes_("double")
            )
    with (out / "matlab.mat").open("r+b") as raw:
        raw.write(b"MATLAB 7.3 MAT-file")


def write_npy(out: Path) -> None:
    np.save(out / "c_order.npy", STACK)
    np.save(out / "fortran.npy", np.asfortranarray(STACK.astype(">i4")))
    np.save(out / "planes.npy", PLANES.astype("f2"))


def write_tiff(out: Path) -> None:
    grey = {"photometric": "minisblack"}
    timing = {"axes": "TYX", "TimeIncrement": 500, "TimeIncrementUnit": "ps"}
    tifffile.imwrite(
        out / "imagej.tif", PLANES, imagej=True, byteorder=">", metadata={"axes": "ZYX"}
    )
    tifffile.imwrite(
        out / "imagej_one_directory.tif",
        PLANES.astype("f4"),
        imagej=True,
        truncate=True,
    )
    tifffile.imwrite(out / "ome_t.tif", PLANES, ome=True, metadata=timing)
    tifffile.imwrite(out / "ome_z.tif", PLANES, ome=True, bigtiff=True, metadata={"axes": "ZYX"})
    tifffile.imwrite(out / "ome_modulo.tif", PLANES[None], ome=True, metadata={"axes": "THYX"})
    tifffile.imwrite(out / "histogram_last.tif", STACK, **grey)
    tifffile.imwrite(out / "interleaved.tif", STACK, planarconfig="contig", **grey)
    tifffile.imwrite(out / "planar.tif", PLANES, planarconfig="separate", **grey)
    packed = {"compression": "zlib", "predictor": True, "metadata": None, **grey}
    tifffile.imwrite(out / "deflate_strips.tif", PLANES, rowsperstrip=2, byteorder=">", **packed)
    tifffile.imwrite(out / "deflate_tiles.tif", PLANES.astype("i4"), tile=(16, 16), **packed)
    for name, dtype, options in [
        ("lzw", "u2", {"compression": "tiff_lzw"}),
        ("packbits", "u1", {"compression": "packbits"}),
        ("float_predictor", "f4", {"compression": "tiff_lzw", "tiffinfo": {317: 3}}),
    ]:
        first, *rest = (Image.fromarray(plane.astype(dtype)) for plane in PLANES)
        first.save(out / f"{name}.tif", save_all=True, append_images=rest, **options)


def write_ptu(out: Path) -> None:
    ptufile.imwrite(out / "image.ptu", STACK, global_resolution=8e-9, tcspc_resolution=5e-10)


def write_labels(out: Path) -> None:
    colours = np.array([[0, 0, 0], [255, 0, 0], [0, 0, 255], [255, 255, 255]], "u1")
    palette = Image.fromarray(LABELS)
    palette.putpalette(colours[::-1].tobytes())
    for suffix in ["png", "tif"]:
        palette.save(out / f"labels_palette.{suffix}")
        Image.fromarray(LABELS.astype("u2")).save(out / f"labels_16.{suffix}")
        Image.fromarray(LABELS > 0).save(out / f"mask_1bit.{suffix}")
        Image.fromarray(colours[LABELS]).save(out / f"mask_rgb.{suffix}")
    Image.fromarray(colours[LABELS]).convert("RGBA").save(out / "mask_rgba.png")
    tifffile.imwrite(out / "labels_inverted.tif", LABELS, photometric="miniswhite")
    tifffile.imwrite(out / "labels_napari.tif", LABELS.astype("i4"), compression="zlib")
    tifffile.imwrite(out / "mask_float.tif", np.where(LABELS > 0, 0.25, np.nan).astype("f4"))
    tifffile.imwrite(out / "stack.tif", np.stack([LABELS, LABELS]), imagej=True)
    np.save(out / "labels_fortran.npy", np.asfortranarray(LABELS.astype("i8")))
    np.save(out / "mask_bool.npy", LABELS > 0)
    with h5py.File(out / "mask_bool.h5", "w") as file:
        file["cells"] = LABELS > 0


if __name__ == "__main__":
    write_hdf5(folder("hdf5"))
    write_npy(folder("npy"))
    write_tiff(folder("tiff"))
    write_ptu(folder("ptu"))
    write_labels(folder("labels"))
