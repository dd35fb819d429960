//! `flimgrid bench`

use serde_json::json;

use super::Done;
use super::terminal::{Bar, say, say_json};
use crate::backend::cpu::Cpu;
use crate::backend::gpu::Gpu;
use crate::error::Result;
use crate::fit::engine::open_any_gpu;
use crate::posterior::Backend;
use crate::settings::HardwareFlags;
use crate::settings::values;
use crate::tools::bench::{Measurement, Workload};

#[derive(clap::Args)]
pub(super) struct Args {
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// The least time for each measurement
    #[arg(long, default_value = "0.3", value_parser = values::not_negative)]
    seconds: f64,
    #[command(flatten)]
    hardware: HardwareFlags,
}

fn print(measurements: &[Measurement]) -> Result<()> {
    say(
        "\n| Backend | Lifetimes | Photons | Pixels a second | Evaluations a pixel |\n|---|---|--:|--:|--:|",
    )?;
    for Measurement {
        backend,
        lifetimes,
        with,
        photons,
        pixels_per_second,
        evaluations_per_pixel,
        ..
    } in measurements
    {
        let with = with.map_or(String::new(), |with| format!(", {with}"));
        say(format_args!(
            "| {backend} | {lifetimes}{with} | {photons} | {pixels_per_second:.0} | {evaluations_per_pixel:.0} |"
        ))?;
    }
    for measurement in measurements {
        let (Some(counters), pixels) = (&measurement.gpu, measurement.pixels as f64) else {
            continue;
        };
        say(format_args!(
            "\ngpu, {} lifetimes, {} photons, {pixels} pixels: {:.0} bytes up and {:.0} down a pixel, in {} round trips; the host works {:.2} µs a pixel.\n",
            measurement.lifetimes,
            measurement.photons,
            counters.bytes_uploaded as f64 / pixels,
            counters.bytes_read_back as f64 / pixels,
            counters.round_trips,
            1e6 * measurement.host_seconds.unwrap_or(f64::NAN) / pixels,
        ))?;
        say("| Kernel | Dispatches | Most invocations | µs a pixel |\n|---|--:|--:|--:|")?;
        for kernel in &counters.kernels {
            let time = kernel
                .seconds
                .map_or("no timestamps".into(), |seconds| format!("{:.3}", 1e6 * seconds / pixels));
            say(format_args!(
                "| {} | {} | {} | {time} |",
                kernel.name, kernel.dispatches, kernel.most_invocations
            ))?;
        }
    }
    Ok(())
}

pub(super) fn run(args: &Args) -> Done {
    let (bar, threads, cpu) = (Bar::new(), args.hardware.thread_count(), Cpu::new());
    let progress = |done, total| bar.update(done, total);
    let (workloads, gpu) = (Workload::all()?, open_any_gpu(&args.hardware)?);
    let [peak, kernel] = cpu.rates();
    let mut measurements = Vec::new();
    for workload in &workloads {
        measurements.push(workload.measure(&cpu, threads, args.seconds, &progress)?);
    }
    if let Some((gpu, adapter)) = &gpu {
        let timed = Gpu::open_with(adapter, true)?;
        for workload in &workloads {
            let mut measurement = workload.measure(gpu, threads, args.seconds, &progress)?;
            if workload.photons == 1000 && workload.with.is_none() {
                (measurement.gpu, measurement.host_seconds) =
                    Some(workload.count(&timed, measurement.pixels, &progress)?).unzip();
            }
            measurements.push(measurement);
        }
    }
    drop(bar);
    let (version, software) =
        (env!("CARGO_PKG_VERSION"), gpu.as_ref().is_some_and(|(_, adapter)| adapter.is_software()));
    if args.json {
        say_json(&json!({
            "program_version": version,
            "cpu": {"simd": cpu.device(), "threads": threads, "peak_gflops": peak, "likelihood_gflops": kernel},
            "gpu": gpu.as_ref().map(|(gpu, _)| json!({"adapter": gpu.device(), "software": software})),
            "measurements": measurements,
        }))?;
        return Ok(true);
    }
    say(format_args!(
        "flimgrid {version}: histograms of 256 bins, in memory, with their cells built.\n"
    ))?;
    say(format_args!(
        "- cpu: {}, {threads} threads. One does {peak:.0} GFLOP/s of bare multiply-adds, and {kernel:.0} in the sum over points.",
        cpu.device()
    ))?;
    if let Some((gpu, _)) = &gpu {
        say(format_args!(
            "- gpu: {}.{}",
            gpu.device(),
            if software { " Its times say nothing of a real GPU." } else { "" }
        ))?;
    }
    print(&measurements)?;
    Ok(true)
}
