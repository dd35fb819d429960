//! The flags about the lines of a scan.

use clap::Args;
use serde::Serialize;

use super::values::{self, Auto, Number};
use crate::io::source::LineOptions;

/// What the header of a PTU or PT3 scan does not say about its lines.
#[derive(Args, Clone, Debug, Default, PartialEq, Serialize)]
pub(crate) struct LineFlags {
    /// Drop the first N lines of each frame of a scan
    #[arg(long, value_name = "N")]
    pub skip_lines: Option<usize>,
    /// Each N successive lines of a scan are different excitations; make channels of them
    #[arg(long, value_name = "N", value_parser = values::at_least_one)]
    pub interleaved_lines: Option<usize>,
    /// Move the backward lines of a bidirectional scan this far to the right [default: auto]
    #[arg(long, value_name = "PIXELS|auto", allow_hyphen_values = true)]
    pub bidirectional_offset: Option<Auto<Number>>,
}

impl LineFlags {
    pub(crate) fn options(&self) -> LineOptions {
        LineOptions {
            skip: self.skip_lines.unwrap_or(0),
            interleaved: self.interleaved_lines,
            offset: match self.bidirectional_offset {
                Some(Auto::Given(Number(pixels))) => Some(pixels),
                _ => None,
            },
        }
    }
}
