//! `flimgrid info`

use std::path::PathBuf;

use serde_json::{Map, Value, json};

use super::Done;
use super::terminal::{say, say_json};
use crate::error::Result;
use crate::fit::batch::origin::Origin;
use crate::io::result::Values;
use crate::io::result::read::ResultFile;
use crate::io::source::{Channel, Selection};
use crate::posterior::Flag;
use crate::settings::config;
use crate::settings::lines::LineFlags;

#[derive(clap::Args)]
pub(super) struct Args {
    /// An input or a result
    input: PathBuf,
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// Print a result's settings as a file for `fit --config`
    #[arg(long, conflicts_with_all = ["json", "dataset", "axes", "channel", "keep_frames"])]
    toml: bool,
    /// The dataset, variable or TIFF series that holds the histograms
    #[arg(long, value_name = "PATH")]
    dataset: Option<String>,
    /// One letter per stored axis: H (histogram), T, Z, C, Y, X
    #[arg(long, value_name = "YXH")]
    axes: Option<String>,
    /// Describe this channel only
    #[arg(long, value_name = "N")]
    channel: Option<usize>,
    /// Keep a PTU scan's frames as a T axis instead of summing them
    #[arg(long)]
    keep_frames: bool,
    #[command(flatten)]
    lines: LineFlags,
}

/// In the order in which they are shown.
fn facts(result: &ResultFile) -> Result<Vec<(&'static str, Value)>> {
    let text = |name: &str| json!(result.attributes.get(name));
    let photons = result.entry("photons");
    let quantities = result.entries.iter().filter_map(|entry| entry.path.strip_suffix("/mean"));
    let mut flagged = Map::new();
    if let Values::U8(flags) = result.read("flags")? {
        flagged.extend(Flag::ALL.map(|flag| {
            (flag.name().into(), flags.iter().filter(|&&bits| flag.is_in(bits)).count().into())
        }));
    }
    Ok(vec![
        ("format", json!("flimgrid result")),
        ("format_version", json!(result.format_version)),
        ("program_version", text("program_version")),
        ("input", text("input")),
        ("backend", text("backend")),
        ("adapter", text("adapter")),
        ("axes", json!(photons.map(|entry| entry.axes.concat()))),
        ("shape", json!(photons.map(|entry| &entry.shape))),
        ("pixel_size_um", json!(result.pixel_size().map(|size| [size.x_um, size.y_um]))),
        ("quantities", json!(quantities.filter(|name| !name.contains('/')).collect::<Vec<_>>())),
        (
            "regions",
            json!(result.entry("regions/label").map_or(0, |entry| entry.shape.iter().product())),
        ),
        ("flagged", flagged.into()),
        ("settings", result.json("settings")),
        ("calibration", result.json("calibration")),
        ("notes", result.json("notes")),
        ("warnings", result.json("warnings")),
    ])
}

fn plain(value: &Value, separator: &str) -> String {
    match value {
        Value::String(text) => text.clone(),
        Value::Array(items) => {
            items.iter().map(|item| plain(item, ", ")).collect::<Vec<_>>().join(separator)
        }
        Value::Object(map) => map
            .iter()
            .map(|(name, item)| format!("{name} = {}", plain(item, ", ")))
            .collect::<Vec<_>>()
            .join(separator),
        other => other.to_string(),
    }
}

pub(super) fn run(args: &Args) -> Done {
    if args.toml {
        let result = ResultFile::open(&args.input)?;
        let origin = Origin::of(&result);
        let found_at = |flag: &str| Some(origin.as_ref()?.path_of(flag)?.to_owned());
        say(config::of_result(&result, found_at)?.trim_end())?;
        return Ok(true);
    }
    if let Some(result) = ResultFile::try_open(&args.input)?.filter(|_| args.dataset.is_none()) {
        let facts = facts(&result)?;
        if args.json {
            say_json(
                &facts
                    .into_iter()
                    .map(|(name, value)| (name.to_owned(), value))
                    .collect::<Map<_, _>>(),
            )?;
            return Ok(true);
        }
        for (name, value) in facts {
            let one_line = matches!(name, "shape" | "pixel_size_um" | "quantities" | "flagged");
            let text = plain(&value, if one_line { ", " } else { "\n                " });
            if !text.is_empty() && (name, &value) != ("pixel_size_um", &Value::Null) {
                say(format_args!("{:<16}{text}", name.replace('_', " ")))?;
            }
        }
        return Ok(true);
    }
    let selection = Selection {
        threads: 1,
        dataset: args.dataset.clone(),
        axes: args.axes.clone(),
        channel: args.channel.map_or(Channel::All, Channel::Index),
        keep_frames: args.keep_frames,
        lines: args.lines.options(),
    };
    let description = crate::io::describe(&args.input, &selection)?;
    if args.json { say_json(&description) } else { say(description) }?;
    Ok(true)
}
