//! Tells the tests whether the reference data are at hand.

fn main() {
    println!("cargo::rerun-if-env-changed=FLIMGRID_DATA");
    println!("cargo::rustc-check-cfg=cfg(has_data)");
    if std::env::var_os("FLIMGRID_DATA").is_some_and(|path| !path.is_empty()) {
        println!("cargo::rustc-cfg=has_data");
    }
}
