//! Notes HDF5's version, and tells the tests whether the reference data and a GPU are at hand.

use std::env;

fn main() {
    for (variable, setting) in [
        ("DEP_HDF5_VERSION_2_0_0", "hdf5_2"),
        ("FLIMGRID_DATA", "has_data"),
        ("FLIMGRID_SKIP_GPU", "skip_gpu"),
    ] {
        println!("cargo::rerun-if-env-changed={variable}");
        println!("cargo::rustc-check-cfg=cfg({setting})");
        if env::var_os(variable).is_some_and(|value| !value.is_empty()) {
            println!("cargo::rustc-cfg={setting}");
        }
    }
}
