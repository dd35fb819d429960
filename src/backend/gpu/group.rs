//! Takes a group of pixels of one tier through the kernels. Only their summaries come back.

use std::collections::BTreeMap;

use wgpu::{BindGroup, Buffer, BufferUsages};

use super::device::{Device, Kernel, Submission};
use super::params::{
    Head, JOINT_UNITS, PARTIAL_FIELDS, PIXEL_BYTES, Params, QUAD_BYTES, SEARCH_BYTES,
};
use super::tables::TierTables;
use crate::error::Result;
use crate::lanes::LANES;
use crate::model::Parameters;
use crate::posterior::lattice::{MAX_ROUNDS, POINTS_PER_NODE, generator};
use crate::posterior::{BINS, Batch, Fits, Method, Plan, Summary};

/// The most that any one buffer is asked to hold: half of wgpu's default limit.
pub(super) const BUFFER_BYTES: usize = 64 << 20;

/// Points of one pixel's grid that are held at a time.
const CHUNK_POINTS: usize = 1 << 16;

/// The reduction splits a grid into blocks until it has this many invocations, within the next two limits.
const WANTED_INVOCATIONS: usize = 1 << 15;
const MAX_BLOCKS: usize = 256;
const BLOCK_POINTS: std::ops::RangeInclusive<usize> = 32..=4096;

/// The storage buffers after the tables, in the order of their bindings, and the one that is mapped.
#[derive(Clone, Copy)]
enum Slot {
    Input,
    Columns,
    Pixels,
    Searches,
    Scratch,
    Output,
    Joints,
    Staging,
}

/// The buffers of one tile in flight. They grow as needed and are kept.
pub(super) struct Workspace {
    uniform: Buffer,
    buffers: [Buffer; 8],
}

fn usage(slot: usize) -> BufferUsages {
    BufferUsages::COPY_DST
        | if slot == Slot::Staging as usize {
            BufferUsages::MAP_READ
        } else {
            BufferUsages::STORAGE | BufferUsages::COPY_SRC
        }
}

impl Workspace {
    pub(super) fn new(device: &Device) -> Self {
        Self {
            uniform: device
                .buffer(size_of::<Params>(), BufferUsages::UNIFORM | BufferUsages::COPY_DST),
            buffers: std::array::from_fn(|slot| device.buffer(SEARCH_BYTES, usage(slot))),
        }
    }
}

pub(super) struct Group<'a> {
    pub device: &'a Device,
    pub plan: &'a Plan,
    pub tables: &'a TierTables,
    pub workspace: &'a mut Workspace,
    pub params: Params,
    /// How many columns, summed over points, one dispatch may evaluate.
    pub budget: usize,
    /// How many have been.
    pub work: usize,
}

/// What placing one pixel costs, in points.
pub(super) fn search_points(plan: &Plan) -> usize {
    [8, 8 * LANES, 32 * LANES][plan.problem.model.prior.free_lifetimes()]
}

/// Bytes of one pixel's record and of its joint marginals.
fn answer_bytes(plan: &Plan, params: &Params) -> (usize, usize) {
    let quantity = size_of::<Summary>() + 4 * BINS * params.marginals as usize;
    (size_of::<Head>() + plan.scales.len() * quantity, 4 * BINS * BINS * plan.problem.pairs().len())
}

/// The most pixels whose state fits in the buffers.
pub(super) fn capacity(plan: &Plan, params: &Params) -> usize {
    let search = if plan.problem.model.prior.free_lifetimes() > 0 { SEARCH_BYTES } else { 0 };
    let (record, joints) = answer_bytes(plan, params);
    let largest = [
        search,
        record,
        joints,
        QUAD_BYTES * params.quads as usize,
        8 + 16 * params.bin_quads as usize,
    ];
    BUFFER_BYTES / largest.into_iter().max().unwrap_or(1)
}

impl Group<'_> {
    /// Makes room in a buffer. What it held is lost if it has to grow.
    fn reserve(&mut self, slot: Slot, bytes: usize) {
        let buffer = &mut self.workspace.buffers[slot as usize];
        if buffer.size() < bytes as u64 {
            *buffer = self.device.buffer(bytes.next_power_of_two(), usage(slot as usize));
        }
    }

    fn buffer(&self, slot: Slot) -> &Buffer {
        &self.workspace.buffers[slot as usize]
    }

    fn bindings(&self) -> BindGroup {
        let buffers = [&self.workspace.uniform, &self.tables.buffer]
            .into_iter()
            .chain(&self.workspace.buffers[..Slot::Staging as usize]);
        let entry = |(binding, buffer): (u32, _)| wgpu::BindGroupEntry {
            binding,
            resource: Buffer::as_entire_binding(buffer),
        };
        let entries: Vec<_> = (0..).zip(buffers).map(entry).collect();
        self.device.device.create_bind_group(&wgpu::BindGroupDescriptor {
            label: None,
            layout: &self.device.layout,
            entries: &entries,
        })
    }

    fn run(&self, kernels: &[(Kernel, usize)]) -> Result<()> {
        self.device.submit(&Submission {
            params: &self.params,
            uniform: &self.workspace.uniform,
            bindings: &self.bindings(),
            in_teams: self.tables.in_teams,
            kernels,
        })
    }

    fn read(&mut self, slot: Slot, bytes: usize) -> Result<Vec<u32>> {
        self.reserve(Slot::Staging, bytes);
        self.device.read(self.buffer(slot), self.buffer(Slot::Staging), bytes)
    }

    /// Uploads the histograms, and finds each one's centre and mesh.
    fn place(&mut self, batch: &Batch<'_>, members: &[usize]) -> Result<()> {
        let (model, pixels, quads) =
            (&self.plan.problem.model, members.len(), self.params.quads as usize);
        let mut words: Vec<u32> =
            members.iter().map(|&member| (batch.photons[member] as f32).to_bits()).collect();
        self.params.count_bytes =
            self.tables.pack(&model.instrument, batch.counts, members, &mut words);
        (self.params.pixels, self.params.counts_at, self.params.list_at) =
            (pixels as u32, pixels as u32, words.len() as u32);
        self.reserve(Slot::Input, 4 * (words.len() + pixels));
        self.reserve(Slot::Columns, QUAD_BYTES * quads * pixels);
        self.reserve(Slot::Pixels, PIXEL_BYTES * pixels);
        self.device.upload(self.buffer(Slot::Input), 0, bytemuck::cast_slice(&words));
        self.work += search_points(self.plan) * 4 * quads * pixels;

        let (project, recentre) =
            ((Kernel::Project, pixels * quads), (Kernel::Recentre, pixels * quads));
        if model.prior.free_lifetimes() == 0 {
            return self.run(&[project, (Kernel::Centre, pixels), recentre]);
        }
        self.reserve(Slot::Searches, SEARCH_BYTES * pixels);
        // A pixel that is done leaves each later dispatch at once, which costs less than asking which are.
        let round = [
            (Kernel::Rows, pixels * LANES),
            (Kernel::Settle, pixels),
            recentre,
            (Kernel::Mesh, pixels),
        ];
        self.run(&[project, (Kernel::Scout, pixels * LANES), (Kernel::Settle, pixels), recentre])?;
        self.run(&round.repeat(MAX_ROUNDS))
    }

    /// Evaluates and reduces a grid of `total` points for some of the listed pixels.
    fn sweep(&mut self, listed: usize, total: usize, chunk: usize) -> Result<()> {
        let sums = listed * self.plan.scales.len();
        let blocks = WANTED_INVOCATIONS.div_ceil(sums).min(MAX_BLOCKS);
        let block_points = chunk.div_ceil(blocks).clamp(*BLOCK_POINTS.start(), *BLOCK_POINTS.end());
        let (blocks, stored) = (chunk.div_ceil(block_points), (listed + sums) * chunk);
        self.reserve(Slot::Scratch, 4 * (stored + PARTIAL_FIELDS * blocks * sums));
        (self.params.blocks, self.params.block_points) = (blocks as u32, block_points as u32);
        (self.params.listed, self.params.partials_at) = (listed as u32, stored as u32);

        let chunks = total.div_ceil(chunk);
        for second in [false, true] {
            for index in 0..chunks {
                let (points, last) = (chunk.min(total - index * chunk), index + 1 == chunks);
                (self.params.first_point, self.params.points) =
                    ((index * chunk) as u32, points as u32);
                let evaluate = match self.plan.problem.method {
                    Method::Uniform(_) => (Kernel::Exhaustive, listed * points),
                    _ => (Kernel::Adaptive, listed * points / POINTS_PER_NODE),
                };
                // A grid of one chunk is still there for the second sweep.
                let evaluates = !second || chunks > 1;
                let wanted = [
                    (evaluates, evaluate),
                    (!second, (Kernel::Moments, sums * blocks)),
                    (!second && last, (Kernel::Frame, sums)),
                    (second, (Kernel::Histogram, sums * blocks)),
                    (
                        second && !self.plan.problem.pairs().is_empty(),
                        (Kernel::Joint, listed * points),
                    ),
                    (second && last, (Kernel::Finish, sums)),
                ];
                self.run(
                    &wanted
                        .into_iter()
                        .filter_map(|(wanted, kernel)| wanted.then_some(kernel))
                        .collect::<Vec<_>>(),
                )?;
                self.work +=
                    usize::from(evaluates) * listed * points * 4 * self.params.quads as usize;
                // Waiting now and then keeps the queue of a very long grid short.
                if index % 64 == 63 {
                    self.read(Slot::Output, 4)?;
                }
            }
        }
        Ok(())
    }

    /// Integrates the listed pixels at one level, and stores their answers. Returns the evaluations per pixel.
    fn integrate(&mut self, level: u32, list: &[u32]) -> Result<u64> {
        let problem = &self.plan.problem;
        let (free, columns) =
            (problem.model.prior.free_lifetimes(), 4 * self.params.quads as usize);
        let (total, chunk, evaluations) = match &problem.method {
            Method::Uniform(grid) => {
                let chunk = grid.points().min(CHUNK_POINTS).min((self.budget / columns).max(4096));
                (grid.points(), chunk, grid.points() * if chunk < grid.points() { 2 } else { 1 })
            }
            _ => (
                1 << level,
                1 << level,
                (1 << level) + free.min(1) * (1 << level) / POINTS_PER_NODE,
            ),
        };
        let (record, joints) = answer_bytes(self.plan, &self.params);
        self.reserve(Slot::Output, record * list.len());
        if joints > 0 {
            self.reserve(Slot::Joints, joints * list.len());
            self.device.clear(self.buffer(Slot::Joints));
        }
        self.device.upload(
            self.buffer(Slot::Input),
            4 * self.params.list_at as usize,
            bytemuck::cast_slice(list),
        );
        self.params.generator = generator(free, level);
        self.params.careful = self.plan.is_careful(level).into();
        // A third of the scratch buffer is left to the partial sums.
        let room = BUFFER_BYTES * 2 / 3 / (4 * (1 + self.plan.scales.len()) * chunk.max(256));
        let step = room.min(self.budget / (chunk * columns)).max(1);
        for first in (0..list.len()).step_by(step) {
            self.params.first_listed = first as u32;
            self.sweep(step.min(list.len() - first), total, chunk)?;
        }
        Ok(evaluations as u64)
    }

    /// Fills in `fits` at `positions`, which count through the batch's members.
    pub(super) fn fit(
        &mut self,
        batch: &Batch<'_>,
        positions: &[usize],
        first_level: u32,
        fits: &mut Fits,
    ) -> Result<()> {
        let members: Vec<usize> =
            positions.iter().map(|&position| batch.members[position]).collect();
        self.params.careful = self.plan.is_careful(first_level).into();
        self.place(batch, &members)?;
        let (record_bytes, joint_bytes) = answer_bytes(self.plan, &self.params);
        let mut due = BTreeMap::from([(first_level, Vec::from_iter(0..positions.len() as u32))]);
        while let Some((level, list)) = due.pop_first() {
            let evaluations = self.integrate(level, &list)?;
            let records = self.read(Slot::Output, record_bytes * list.len())?;
            let units = if joint_bytes > 0 {
                self.read(Slot::Joints, joint_bytes * list.len())?
            } else {
                Vec::new()
            };
            for ((entry, &pixel), record) in
                list.iter().enumerate().zip(records.chunks(record_bytes / 4))
            {
                let (fit, marginals, joints) = fits.pixel_mut(positions[pixel as usize]);
                let (head, quantities) = record.split_at(size_of::<Head>() / 4);
                let head: &Head = bytemuck::from_bytes(bytemuck::cast_slice(head));
                let total: f64 = head.fractions.iter().copied().map(f64::from).sum();
                let [f_short, f_long, f_background] =
                    head.fractions.map(|fraction| f64::from(fraction) / total);
                let [tau_short_ns, tau_long_ns] =
                    head.log_tau.map(|log_tau| f64::from(log_tau).exp());
                fit.centre =
                    Parameters { f_short, f_long, f_background, tau_short_ns, tau_long_ns };
                fit.log_evidence = head.log_evidence.into();
                fit.evaluations = fit.evaluations.max(head.evaluations.into()) + evaluations;
                let mut chunks = marginals.chunks_mut(BINS);
                for (scale, words) in self
                    .plan
                    .scales
                    .iter()
                    .zip(quantities.chunks(quantities.len() / self.plan.scales.len()))
                {
                    let (summary, marginal) = words.split_at(size_of::<Summary>() / 4);
                    fit.summaries[scale.slot as usize] =
                        *bytemuck::from_bytes(bytemuck::cast_slice(summary));
                    chunks
                        .next()
                        .unwrap_or_default()
                        .copy_from_slice(bytemuck::cast_slice(marginal));
                }
                for (joint, &units) in joints.iter_mut().zip(&units[entry * joint_bytes / 4..]) {
                    *joint = units as f32 / JOINT_UNITS;
                }
                self.plan.complete(level, fit, marginals);
                if let Some(next) = self.plan.next_level(level, fit) {
                    due.entry(next).or_default().push(pixel);
                }
            }
        }
        Ok(())
    }
}
