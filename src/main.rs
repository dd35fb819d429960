//! The `flimgrid` command.

fn main() -> std::process::ExitCode {
    // With no desktop session, Mesa's layer for choosing a display's GPU prints errors that mean nothing here.
    if cfg!(target_os = "linux") && std::env::var_os("XDG_RUNTIME_DIR").is_none() {
        // SAFETY: no other thread exists yet.
        unsafe { std::env::set_var("NODEVICE_SELECT", "1") };
    }
    flimgrid::run(std::env::args_os()).into()
}
