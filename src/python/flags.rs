//! The flags, described for Python: for its keywords, and for a form that is made from them.

use clap::{Arg, ArgAction};
use pyo3::prelude::*;

use crate::settings::config::FILE_FLAGS;
use crate::settings::{Flags, command};
use crate::tools::simulate::SimulationFlags;

/// The keywords of `fit` or `simulate` that are flags.
#[pyfunction]
pub(super) fn flag_names(of: &str) -> Vec<String> {
    let command = if of == "fit" { command::<Flags>() } else { command::<SimulationFlags>() };
    command.get_arguments().map(|arg| arg.get_id().to_string()).collect()
}

#[derive(IntoPyObject)]
pub(super) struct Flag {
    name: String,
    heading: String,
    help: String,
    /// `switch`, `choice`, `file`, `text`, or `list` for text that may be repeated.
    kind: &'static str,
    /// Such as `TIME|A:B`.
    form: String,
    choices: Vec<String>,
}

/// The flags of `fit`, as `--help` has them.
#[pyfunction]
pub(super) fn describe_flags() -> Vec<Flag> {
    let describe = |arg: &Arg| {
        let name = arg.get_id().to_string();
        let choices =
            Vec::from_iter(arg.get_possible_values().iter().map(|own| own.get_name().into()));
        Flag {
            heading: arg.get_help_heading().unwrap_or_default().into(),
            help: arg.get_help().map(ToString::to_string).unwrap_or_default(),
            kind: match arg.get_action() {
                action if !action.takes_values() => "switch",
                ArgAction::Append => "list",
                _ if !choices.is_empty() => "choice",
                _ if FILE_FLAGS.contains(&name.as_str()) => "file",
                _ => "text",
            },
            form: arg.get_value_names().into_iter().flatten().map(ToString::to_string).collect(),
            choices,
            name,
        }
    };
    command::<Flags>().get_arguments().map(describe).collect()
}
