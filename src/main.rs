//! The `flimgrid` command.

fn main() -> std::process::ExitCode {
    flimgrid::run(std::env::args_os()).into()
}
