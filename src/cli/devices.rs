//! `flimgrid devices`

use serde_json::json;

use super::Done;
use super::terminal::{say, say_json};
use crate::backend::cpu::Cpu;
use crate::backend::gpu;
use crate::posterior::Backend;
use crate::settings::HardwareFlags;

#[derive(clap::Args)]
pub(super) struct Args {
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub(super) fn run(args: &Args) -> Done {
    let adapters = gpu::adapters();
    let auto = adapters.iter().position(|adapter| !adapter.is_software());
    let cpu =
        format!("{}, {} threads", Cpu::new().device(), HardwareFlags::default().thread_count());
    if args.json {
        let describe = |(index, adapter): (usize, &gpu::Adapter)| json!({"device": index, "name": adapter.to_string(), "software": adapter.is_software()});
        let adapters: Vec<_> = adapters.iter().enumerate().map(describe).collect();
        say_json(
            &json!({"adapters": adapters, "cpu": cpu, "auto": auto.map_or(json!("cpu"), |index| json!(index))}),
        )?;
        return Ok(true);
    }
    for (index, adapter) in adapters.iter().enumerate() {
        say(format_args!("{index:<4} {adapter}"))?;
    }
    say(format_args!("cpu  {cpu}"))?;
    match auto {
        Some(index) => say(format_args!("auto takes device {index}")),
        None => say("auto takes the cpu: there is no hardware GPU"),
    }?;
    Ok(true)
}
