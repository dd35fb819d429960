//! Joins and validates the shaders, notes HDF5's version, and tells the tests whether the reference data
//! and a GPU are at hand.

use std::path::Path;
use std::{env, fs};

use naga::valid::{Capabilities, ValidationFlags, Validator};

const STAGES: [&str; 10] = [
    "common",
    "project",
    "fractions",
    "node",
    "centre",
    "rows",
    "mesh",
    "evaluate",
    "reduce",
    "marginal",
];

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed=shaders");
    for team in ["team_solo", "team_shared"] {
        let mut source = String::new();
        for name in STAGES.iter().chain([&team]) {
            source += &fs::read_to_string(format!("shaders/{name}.wgsl"))?;
        }
        let module = naga::front::wgsl::parse_str(&source)
            .unwrap_or_else(|error| panic!("{}", error.emit_to_string(&source)));
        if let Err(error) =
            Validator::new(ValidationFlags::all(), Capabilities::empty()).validate(&module)
        {
            panic!("{}", error.emit_to_string(&source));
        }
        fs::write(Path::new(&env::var("OUT_DIR")?).join(format!("{team}.wgsl")), source)?;
    }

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
    Ok(())
}
