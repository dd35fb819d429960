//! An open adapter: its pipelines, the submission of work, and the count of what was done.

use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError, mpsc};
use std::time::Duration;

use wgpu::{BindGroup, Buffer, BufferUsages, CommandEncoder, ComputePipeline};

use super::adapter::Adapter;
use super::params::{DISPATCH_WIDTH, Params};
use crate::error::{Error, Result};

pub(super) const SOURCES: [&str; 2] = [
    include_str!(concat!(env!("OUT_DIR"), "/team_solo.wgsl")),
    include_str!(concat!(env!("OUT_DIR"), "/team_shared.wgsl")),
];

/// Invocations in a team of `shaders/team_shared.wgsl`.
pub(super) const TEAM: usize = 128;

/// No submission is meant to take a hundredth of this.
const PATIENCE: Duration = Duration::from_secs(300);

/// The shaders' entry points.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kernel {
    Project,
    Centre,
    Scout,
    Settle,
    Recentre,
    Rows,
    Mesh,
    Adaptive,
    Exhaustive,
    Moments,
    Frame,
    Histogram,
    Joint,
    Finish,
}

const KERNELS: usize = Kernel::Finish as usize + 1;

impl Kernel {
    fn name(self) -> String {
        format!("{self:?}").to_lowercase()
    }

    fn works_in_teams(self) -> bool {
        matches!(
            self,
            Self::Centre
                | Self::Scout
                | Self::Settle
                | Self::Rows
                | Self::Adaptive
                | Self::Exhaustive
        )
    }
}

/// What one kernel has done.
#[derive(Clone, Debug, Default, serde::Serialize)]
pub(crate) struct KernelCounters {
    pub name: String,
    pub dispatches: u64,
    pub most_invocations: u64,
    /// From timestamp queries, if they were asked for and the adapter has them.
    pub seconds: Option<f64>,
}

#[derive(Clone, Debug, Default, serde::Serialize)]
pub(crate) struct Counters {
    pub bytes_uploaded: u64,
    pub bytes_read_back: u64,
    /// Times that the host waited for an answer.
    pub round_trips: u64,
    pub kernels: Vec<KernelCounters>,
}

pub(super) struct Device {
    pub device: wgpu::Device,
    queue: wgpu::Queue,
    pub layout: wgpu::BindGroupLayout,
    /// For solo invocations and for teams. Each is compiled when first needed.
    modules: [OnceLock<wgpu::ShaderModule>; 2],
    pipelines: [[OnceLock<ComputePipeline>; KERNELS]; 2],
    fault: Arc<OnceLock<String>>,
    timed: bool,
    counters: Mutex<Counters>,
}

/// Dispatches that share their parameters.
pub(super) struct Submission<'a> {
    pub params: &'a Params,
    pub uniform: &'a Buffer,
    pub bindings: &'a BindGroup,
    pub in_teams: bool,
    /// Each with its number of items of work.
    pub kernels: &'a [(Kernel, usize)],
}

fn binding(binding: u32) -> wgpu::BindGroupLayoutEntry {
    let ty = match binding {
        0 => wgpu::BufferBindingType::Uniform,
        _ => wgpu::BufferBindingType::Storage { read_only: binding <= 2 },
    };
    wgpu::BindGroupLayoutEntry {
        binding,
        visibility: wgpu::ShaderStages::COMPUTE,
        ty: wgpu::BindingType::Buffer { ty, has_dynamic_offset: false, min_binding_size: None },
        count: None,
    }
}

impl Device {
    /// Asks for no more than wgpu's default limits.
    pub(super) fn open(adapter: &Adapter, timed: bool) -> Result<Self> {
        let timed = timed && adapter.adapter.features().contains(wgpu::Features::TIMESTAMP_QUERY);
        let descriptor = wgpu::DeviceDescriptor {
            required_features: if timed {
                wgpu::Features::TIMESTAMP_QUERY
            } else {
                wgpu::Features::empty()
            },
            memory_hints: wgpu::MemoryHints::MemoryUsage,
            ..Default::default()
        };
        let (device, queue) = pollster::block_on(adapter.adapter.request_device(&descriptor))
            .map_err(|error| {
                Error::Gpu(format!("{adapter} cannot be used ({error}); try --backend cpu"))
            })?;
        // Only the first fault is a cause; the rest follow from it.
        let fault = Arc::new(OnceLock::new());
        let (on_error, on_loss) = (Arc::clone(&fault), Arc::clone(&fault));
        device.on_uncaptured_error(Arc::new(move |error| drop(on_error.set(error.to_string()))));
        device.set_device_lost_callback(move |_, message| {
            drop(on_loss.set(format!("the device was lost {message}")))
        });
        let entries: Vec<_> = (0..9).map(binding).collect();
        Ok(Self {
            layout: device.create_bind_group_layout(&wgpu::BindGroupLayoutDescriptor {
                label: None,
                entries: &entries,
            }),
            device,
            queue,
            modules: Default::default(),
            pipelines: Default::default(),
            fault,
            timed,
            counters: Mutex::default(),
        })
    }

    pub(super) fn counters(&self) -> MutexGuard<'_, Counters> {
        self.counters.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn failure(&self, fallback: impl ToString) -> Error {
        let fault = self.fault.get_or_init(|| fallback.to_string());
        Error::Gpu(format!(
            "{}; `--backend cpu` does without the GPU",
            fault.split_whitespace().collect::<Vec<_>>().join(" ")
        ))
    }

    pub(super) fn check(&self) -> Result<()> {
        self.fault.get().map_or(Ok(()), |fault| Err(self.failure(fault)))
    }

    pub(super) fn buffer(&self, bytes: usize, usage: BufferUsages) -> Buffer {
        self.device.create_buffer(&wgpu::BufferDescriptor {
            label: None,
            size: bytes as u64,
            usage,
            mapped_at_creation: false,
        })
    }

    pub(super) fn upload(&self, buffer: &Buffer, offset: usize, bytes: &[u8]) {
        self.counters().bytes_uploaded += bytes.len() as u64;
        self.queue.write_buffer(buffer, offset as u64, bytes);
    }

    pub(super) fn pipeline(&self, kernel: Kernel, in_teams: bool) -> &ComputePipeline {
        // The reduction is the same in both modules.
        let variant = usize::from(in_teams && (kernel as usize) < Kernel::Moments as usize);
        self.pipelines[variant][kernel as usize].get_or_init(|| {
            let module = self.modules[variant].get_or_init(|| {
                let source = wgpu::ShaderSource::Wgsl(SOURCES[variant].into());
                self.device
                    .create_shader_module(wgpu::ShaderModuleDescriptor { label: None, source })
            });
            let layout = wgpu::PipelineLayoutDescriptor {
                label: None,
                bind_group_layouts: &[Some(&self.layout)],
                immediate_size: 0,
            };
            self.device.create_compute_pipeline(&wgpu::ComputePipelineDescriptor {
                label: Some(&kernel.name()),
                layout: Some(&self.device.create_pipeline_layout(&layout)),
                module,
                entry_point: Some(&kernel.name()),
                // Every kernel writes its workgroup memory before it reads it.
                compilation_options: wgpu::PipelineCompilationOptions {
                    zero_initialize_workgroup_memory: false,
                    ..Default::default()
                },
                cache: None,
            })
        })
    }

    fn encoder(&self) -> CommandEncoder {
        self.device.create_command_encoder(&Default::default())
    }

    pub(super) fn clear(&self, buffer: &Buffer) {
        let mut encoder = self.encoder();
        encoder.clear_buffer(buffer, 0, None);
        self.queue.submit([encoder.finish()]);
    }

    fn count(&self, kernel: Kernel, update: impl FnOnce(&mut KernelCounters)) {
        let (name, kernels) = (kernel.name(), &mut self.counters().kernels);
        let index = kernels.iter().position(|known| known.name == name).unwrap_or_else(|| {
            kernels.push(KernelCounters { name, ..Default::default() });
            kernels.len() - 1
        });
        update(&mut kernels[index]);
    }

    /// Queues the dispatches, and returns without waiting unless they are being timed.
    pub(super) fn submit(&self, work: &Submission<'_>) -> Result<()> {
        let pipelines: Vec<_> =
            work.kernels.iter().map(|&(kernel, _)| self.pipeline(kernel, work.in_teams)).collect();
        self.check()?;
        self.upload(work.uniform, 0, bytemuck::bytes_of(work.params));
        let stamps = 2 * work.kernels.len() as u32;
        let descriptor =
            wgpu::QuerySetDescriptor { label: None, ty: wgpu::QueryType::Timestamp, count: stamps };
        let queries = self.timed.then(|| self.device.create_query_set(&descriptor));
        let mut encoder = self.encoder();
        for ((index, &(kernel, items)), pipeline) in (0..).zip(work.kernels).zip(pipelines) {
            let timestamp_writes =
                queries.as_ref().map(|query_set| wgpu::ComputePassTimestampWrites {
                    query_set,
                    beginning_of_pass_write_index: Some(2 * index),
                    end_of_pass_write_index: Some(2 * index + 1),
                });
            let mut pass = encoder
                .begin_compute_pass(&wgpu::ComputePassDescriptor { label: None, timestamp_writes });
            pass.set_pipeline(pipeline);
            pass.set_bind_group(0, work.bindings, &[]);
            let (groups, invocations) = if work.in_teams && kernel.works_in_teams() {
                (items, items * TEAM)
            } else {
                (items.div_ceil(64), items)
            };
            pass.dispatch_workgroups(
                groups.min(DISPATCH_WIDTH) as u32,
                groups.div_ceil(DISPATCH_WIDTH) as u32,
                1,
            );
            self.count(kernel, |counters| {
                counters.dispatches += 1;
                counters.most_invocations = counters.most_invocations.max(invocations as u64);
            });
        }
        let Some(queries) = queries else {
            self.queue.submit([encoder.finish()]);
            return self.check();
        };
        let bytes = 8 * stamps as usize;
        let resolved = self.buffer(bytes, BufferUsages::QUERY_RESOLVE | BufferUsages::COPY_SRC);
        encoder.resolve_query_set(&queries, 0..stamps, &resolved, 0);
        let ticks = self.fetch(
            encoder,
            &resolved,
            &self.buffer(bytes, BufferUsages::MAP_READ | BufferUsages::COPY_DST),
            bytes,
        )?;
        for (&(kernel, _), words) in work.kernels.iter().zip(ticks.chunks(4)) {
            let [begin, end] =
                [0, 2].map(|at| u64::from(words[at]) | u64::from(words[at + 1]) << 32);
            let seconds = end.saturating_sub(begin) as f64
                * f64::from(self.queue.get_timestamp_period())
                * 1e-9;
            self.count(kernel, |counters| *counters.seconds.get_or_insert(0.0) += seconds);
        }
        Ok(())
    }

    fn fetch(
        &self,
        mut encoder: CommandEncoder,
        from: &Buffer,
        staging: &Buffer,
        bytes: usize,
    ) -> Result<Vec<u32>> {
        self.check()?;
        encoder.copy_buffer_to_buffer(from, 0, staging, 0, bytes as u64);
        let submission_index = self.queue.submit([encoder.finish()]);
        let (sender, mapped) = mpsc::channel();
        staging.map_async(wgpu::MapMode::Read, ..bytes as u64, move |outcome| {
            drop(sender.send(outcome))
        });
        self.device
            .poll(wgpu::PollType::Wait { submission_index, timeout: Some(PATIENCE) })
            .map_err(|error| self.failure(error))?;
        self.check()?;
        // Another thread's poll may be the one that runs the callback.
        let outcome = mapped.recv_timeout(PATIENCE).map_err(|error| self.failure(error))?;
        outcome.map_err(|error| self.failure(error))?;
        let words = bytemuck::pod_collect_to_vec(
            &staging.get_mapped_range(..bytes as u64).map_err(|error| self.failure(error))?,
        );
        staging.unmap();
        self.check().map(|()| words)
    }

    /// Waits for all that this thread has queued, and reads the start of a buffer.
    pub(super) fn read(&self, from: &Buffer, staging: &Buffer, bytes: usize) -> Result<Vec<u32>> {
        let mut counters = self.counters();
        counters.bytes_read_back += bytes as u64;
        counters.round_trips += 1;
        drop(counters);
        self.fetch(self.encoder(), from, staging, bytes)
    }
}
