//! Fits a file with two fixed lifetimes, or a simulated image if none is named.
//!
//!     cargo run --release --example fit [INPUT RESULT.h5]

use std::error::Error;
use std::path::PathBuf;

fn main() -> Result<(), Box<dyn Error>> {
    let folder = tempfile::tempdir()?;
    let paths: Vec<PathBuf> = std::env::args_os().skip(1).map(PathBuf::from).collect();
    let (input, output) = match &paths[..] {
        [input, output] => (input.clone(), output.clone()),
        [] => {
            let input = folder.path().join("cells.h5");
            if flimgrid::run(["flimgrid", "simulate", "-o", &input.to_string_lossy()]) != 0 {
                return Err("the simulation failed".into());
            }
            (input, folder.path().join("result.h5"))
        }
        _ => return Err("give an input and a result, or neither".into()),
    };

    let settings = flimgrid::Settings::new()
        .with("tau_short", "600ps")?
        .with("tau_long", 2.8)?
        .with("min_photons", 100)?;
    let outcome = flimgrid::fit(input, output, &settings)?;

    println!("{} of {} pixels were fitted", outcome.fitted(), outcome.pixels());
    for warning in outcome.warnings() {
        println!("warning: {warning}");
    }
    Ok(())
}
