//! An open adapter: its pipeline, the submission of work, its failures, and the count of what was done.

use std::cell::Cell;
use std::panic::{self, AssertUnwindSafe};
use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::{Arc, Mutex, Once, OnceLock, mpsc};
use std::time::{Duration, Instant};

use wgpu::{Buffer, BufferUsages};

use super::adapter::Adapter;
use super::shader::{self, CHUNK, Item, Params, QUANTITIES, Record};
use crate::error::{Error, Result};
use crate::parallel::lock;

/// No submission is meant to take a hundredth of this.
const PATIENCE: Duration = Duration::from_secs(300);

/// The bytes of the two timestamps that follow the records.
const STAMP_BYTES: usize = 16;

/// What the kernel has done.
#[derive(Clone, Debug, Default, serde::Serialize)]
pub(crate) struct KernelCounters {
    pub name: &'static str,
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
    /// From handing work to the queue until its answer was there.
    pub seconds_waiting: f64,
    pub kernels: [KernelCounters; 1],
}

struct Handles {
    device: wgpu::Device,
    queue: wgpu::Queue,
    pipeline: wgpu::ComputePipeline,
}

pub(super) struct Device {
    /// Taken only to be dropped.
    handles: Option<Handles>,
    /// Only the first fault is a cause; the rest follow from it.
    fault: Arc<OnceLock<String>>,
    timed: bool,
    nonce: AtomicU32,
    counters: Mutex<Counters>,
}

/// Runs calls into wgpu, which reports some failures of a device by panicking. Such a panic becomes its message,
/// and is not printed. Panics elsewhere reach the program's own hook as before.
fn guarded<T>(
    calls: impl FnOnce() -> std::result::Result<T, String>,
) -> std::result::Result<T, String> {
    thread_local!(static IS_GUARDED: Cell<bool> = const { Cell::new(false) });
    static HOOK: Once = Once::new();
    HOOK.call_once(|| {
        let before = panic::take_hook();
        panic::set_hook(Box::new(move |info| {
            if !IS_GUARDED.get() {
                before(info);
            }
        }));
    });
    IS_GUARDED.set(true);
    let outcome = panic::catch_unwind(AssertUnwindSafe(calls));
    IS_GUARDED.set(false);
    outcome.unwrap_or_else(|panic| {
        Err(panic.downcast_ref::<String>().map_or("its driver failed".into(), Clone::clone))
    })
}

impl Handles {
    /// Asks for no more than wgpu's default limits.
    fn open(
        adapter: &Adapter,
        timed: bool,
        fault: &Arc<OnceLock<String>>,
    ) -> std::result::Result<Self, String> {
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
            .map_err(|error| error.to_string())?;
        let (on_error, on_loss) = (Arc::clone(fault), Arc::clone(fault));
        device.on_uncaptured_error(Arc::new(move |error| drop(on_error.set(error.to_string()))));
        device.set_device_lost_callback(move |_, message| {
            drop(on_loss.set(format!("the device was lost {message}")))
        });
        let source = wgpu::ShaderSource::Wgsl(shader::source().into());
        let pipeline = device.create_compute_pipeline(&wgpu::ComputePipelineDescriptor {
            label: Some("sum"),
            layout: None,
            module: &device
                .create_shader_module(wgpu::ShaderModuleDescriptor { label: None, source }),
            entry_point: Some("sum"),
            // The kernel writes its workgroup memory before it reads it.
            compilation_options: wgpu::PipelineCompilationOptions {
                zero_initialize_workgroup_memory: false,
                ..Default::default()
            },
            cache: None,
        });
        fault.get().cloned().map_or(Ok(Self { device, queue, pipeline }), Err)
    }

    fn buffer(&self, bytes: usize, usage: BufferUsages) -> Buffer {
        self.device.create_buffer(&wgpu::BufferDescriptor {
            label: None,
            size: bytes as u64,
            usage,
            mapped_at_creation: false,
        })
    }

    fn upload(&self, bytes: &[u8], usage: BufferUsages) -> Buffer {
        // Some drivers want a uniform buffer in sixteens of bytes.
        let buffer = self.buffer(bytes.len().next_multiple_of(16), usage | BufferUsages::COPY_DST);
        self.queue.write_buffer(&buffer, 0, bytes);
        buffer
    }

    /// The commands of one dispatch, and the buffer to which they copy `bytes` of output and then any timestamps.
    fn encode(
        &self,
        inputs: [&[u8]; 3],
        workgroups: [u32; 2],
        bytes: usize,
        timed: bool,
    ) -> (wgpu::CommandBuffer, Buffer) {
        let buffers = [
            self.upload(inputs[0], BufferUsages::UNIFORM),
            self.upload(inputs[1], BufferUsages::STORAGE),
            self.upload(inputs[2], BufferUsages::STORAGE),
            self.buffer(bytes, BufferUsages::STORAGE | BufferUsages::COPY_SRC),
        ];
        let entry = |(binding, buffer): (u32, _)| wgpu::BindGroupEntry {
            binding,
            resource: Buffer::as_entire_binding(buffer),
        };
        let (layout, entries) = (
            &self.pipeline.get_bind_group_layout(0),
            &Vec::from_iter((0..).zip(&buffers).map(entry)),
        );
        let bindings = self.device.create_bind_group(&wgpu::BindGroupDescriptor {
            label: None,
            layout,
            entries,
        });
        let stamps =
            wgpu::QuerySetDescriptor { label: None, ty: wgpu::QueryType::Timestamp, count: 2 };
        let queries = timed.then(|| self.device.create_query_set(&stamps));
        let timestamp_writes = queries.as_ref().map(|query_set| wgpu::ComputePassTimestampWrites {
            query_set,
            beginning_of_pass_write_index: Some(0),
            end_of_pass_write_index: Some(1),
        });
        let mut encoder = self.device.create_command_encoder(&Default::default());
        let mut pass = encoder
            .begin_compute_pass(&wgpu::ComputePassDescriptor { label: None, timestamp_writes });
        pass.set_pipeline(&self.pipeline);
        pass.set_bind_group(0, &bindings, &[]);
        pass.dispatch_workgroups(workgroups[0], workgroups[1], 1);
        drop(pass);
        let staging =
            self.buffer(bytes + STAMP_BYTES, BufferUsages::MAP_READ | BufferUsages::COPY_DST);
        encoder.copy_buffer_to_buffer(&buffers[3], 0, &staging, 0, bytes as u64);
        if let Some(queries) = queries {
            let resolved =
                self.buffer(STAMP_BYTES, BufferUsages::QUERY_RESOLVE | BufferUsages::COPY_SRC);
            encoder.resolve_query_set(&queries, 0..2, &resolved, 0);
            encoder.copy_buffer_to_buffer(&resolved, 0, &staging, bytes as u64, STAMP_BYTES as u64);
        }
        (encoder.finish(), staging)
    }

    /// Submits the commands, and waits until the buffer can be read.
    fn wait(
        &self,
        commands: wgpu::CommandBuffer,
        staging: &Buffer,
        fault: &OnceLock<String>,
    ) -> std::result::Result<(), String> {
        let (submission_index, (sender, mapped)) = (self.queue.submit([commands]), mpsc::channel());
        staging.map_async(wgpu::MapMode::Read, .., move |outcome| drop(sender.send(outcome)));
        self.device
            .poll(wgpu::PollType::Wait { submission_index, timeout: Some(PATIENCE) })
            .map_err(|error| error.to_string())?;
        // Another thread's poll may be the one that runs the callback, or the one that finds the device lost.
        let started = Instant::now();
        while fault.get().is_none() && started.elapsed() < PATIENCE {
            match mapped.recv_timeout(Duration::from_millis(20)) {
                Err(mpsc::RecvTimeoutError::Timeout) => {}
                outcome => {
                    return outcome
                        .map_err(|error| error.to_string())?
                        .map_err(|error| error.to_string());
                }
            }
        }
        Err("it did not answer".into())
    }
}

impl Device {
    pub(super) fn open(adapter: &Adapter, timed: bool) -> Result<Self> {
        let (timed, fault) = (
            timed && adapter.adapter.features().contains(wgpu::Features::TIMESTAMP_QUERY),
            Arc::default(),
        );
        let handles = guarded(|| Handles::open(adapter, timed, &fault)).map_err(|reason| {
            Error::Gpu(format!("{adapter} cannot be used ({reason}); try --backend cpu"))
        })?;
        // A card's memory may still hold the records of an earlier process.
        let nonce = AtomicU32::new(std::hash::BuildHasher::hash_one(
            &std::hash::RandomState::new(),
            0,
        ) as u32);
        Ok(Self { handles: Some(handles), fault, timed, nonce, counters: Mutex::default() })
    }

    pub(super) fn take_counters(&self) -> Counters {
        std::mem::take(&mut lock(&self.counters))
    }

    /// Successive ones lie far apart, so that no record's number makes up the difference.
    pub(super) fn next_nonce(&self) -> u32 {
        self.nonce.fetch_add(0x9e37_79b9, Ordering::Relaxed)
    }

    /// Gives the device up, for this reason unless it had failed before.
    pub(super) fn failure(&self, reason: impl ToString) -> Error {
        let fault = self.fault.get_or_init(|| reason.to_string());
        Error::Gpu(format!(
            "{}; `--backend cpu` does without the GPU",
            fault.split_whitespace().collect::<Vec<_>>().join(" ")
        ))
    }

    /// Runs the kernel on buffers of its own, so that threads share no lock while they prepare or wait.
    pub(super) fn dispatch(
        &self,
        params: &Params,
        items: &[Item],
        input: &[u32],
        records: usize,
    ) -> Result<Vec<Record>> {
        let Some(handles) = self.handles.as_ref().filter(|_| self.fault.get().is_none()) else {
            return Err(self.failure(""));
        };
        let inputs =
            [bytemuck::bytes_of(params), bytemuck::cast_slice(items), bytemuck::cast_slice(input)];
        let (workgroups, bytes) = (
            [items.len() as u32, params.quantities.div_ceil(QUANTITIES as u32)],
            records * size_of::<Record>(),
        );
        let run = || {
            let ((commands, staging), started) =
                (handles.encode(inputs, workgroups, bytes, self.timed), Instant::now());
            handles.wait(commands, &staging, &self.fault)?;
            let (waited, mapped) = (
                started.elapsed(),
                staging.get_mapped_range(..).map_err(|error| error.to_string())?,
            );
            let [begin, end]: [u64; 2] = bytemuck::pod_read_unaligned(&mapped[bytes..]);
            let seconds = end.saturating_sub(begin) as f64
                * f64::from(handles.queue.get_timestamp_period())
                * 1e-9;
            Ok((bytemuck::pod_collect_to_vec(&mapped[..bytes]), waited, seconds))
        };
        let (records, waited, seconds) = guarded(run).map_err(|reason| self.failure(reason))?;
        let counters = &mut *lock(&self.counters);
        counters.bytes_uploaded += inputs.iter().map(|bytes| bytes.len() as u64).sum::<u64>();
        counters.bytes_read_back += bytes as u64;
        counters.round_trips += 1;
        counters.seconds_waiting += waited.as_secs_f64();
        let [kernel] = &mut counters.kernels;
        *kernel = KernelCounters {
            name: "sum",
            dispatches: kernel.dispatches + 1,
            most_invocations: kernel
                .most_invocations
                .max(u64::from(workgroups[0] * workgroups[1]) * CHUNK as u64),
            seconds: self.timed.then(|| kernel.seconds.unwrap_or(0.0) + seconds),
        };
        Ok(records)
    }
}

impl Drop for Device {
    /// Closing waits for the device, which can be lost even then. One that has failed may never answer.
    fn drop(&mut self) {
        match self.handles.take() {
            handles if self.fault.get().is_some() => std::mem::forget(handles),
            handles => drop(guarded(move || {
                drop(handles);
                Ok(())
            })),
        }
    }
}
