//! The GPU backend: the host uploads cells' tables and members' coefficients, and only summaries come back.

mod adapter;
mod device;
mod shader;
#[cfg(test)]
mod tests;

use std::sync::Arc;

pub(crate) use adapter::{Adapter, adapters, choose, hardware};
use bytemuck::Zeroable;
pub(crate) use device::Counters;
use fearless_simd::Level;

use self::device::Device;
use self::shader::{CHUNK, Item, List, MEMBERS, Params, Record};
use crate::error::Result;
use crate::posterior::cell::bins::Slot;
use crate::posterior::cell::table::{RUN, Table};
use crate::posterior::sum::{Goal, Kernel, Sum};
use crate::posterior::{BINS, Backend, Problem, Solver};

/// Pairs of a member and a point in one dispatch. That is thousands of workgroups, and even on an integrated GPU far
/// from the two seconds after which Windows resets a driver.
const DISPATCH_PAIRS: usize = 1 << 25;

/// These keep a dispatch within wgpu's default limits: 65,535 workgroups along an axis, and buffers of 128 MB.
const MOST_ITEMS: usize = 1 << 14;
const MOST_WORDS: usize = 1 << 23;

#[derive(Clone)]
pub(crate) struct Gpu {
    device: Arc<Device>,
    name: String,
}

/// One dispatch, as it is put together.
#[derive(Default)]
struct Dispatch {
    input: Vec<u32>,
    items: Vec<Item>,
    /// For each item: its sum, and its first member there.
    owners: Vec<(usize, usize)>,
    records: usize,
}

/// A counting sort of one chunk's points by their bins.
fn list(slots: &[Slot]) -> List {
    let (mut list, mut counts, mut start) = (List::zeroed(), [0; BINS], 0);
    slots.iter().for_each(|slot| counts[slot.bin()] += 1);
    for (range, count) in list.ranges.iter_mut().zip(counts) {
        (*range, start) = ([start; 2], start + count);
    }
    for (point, slot) in slots.iter().enumerate() {
        let end = &mut list.ranges[slot.bin()][1];
        (list.points[usize::from(*end)], *end) = (point as u8, *end + 1);
    }
    list
}

impl Dispatch {
    /// Appends to the input, and says where.
    fn push<T: bytemuck::Pod>(&mut self, values: &[T]) -> u32 {
        let at = self.input.len() as u32;
        self.input.extend_from_slice(bytemuck::cast_slice(values));
        at
    }

    /// An item with no members yet.
    fn push_table(&mut self, table: &Table) -> Item {
        let (rows_at, bins_at, quantities) =
            (self.push(&table.rows), self.push(&table.bins), table.bins.len());
        let states_at = if table.states.is_empty() {
            0
        } else {
            self.push(&bytemuck::pod_collect_to_vec::<_, u32>(&table.states))
        };
        let lists_at = self.input.len() as u32;
        for chunk in table.slots.chunks(CHUNK / RUN * quantities) {
            for q in 0..quantities {
                let slots: [_; CHUNK / RUN] =
                    std::array::from_fn(|run| chunk[run * quantities + q]);
                let list = list(slots.as_flattened());
                self.input.extend(bytemuck::cast::<_, [u32; size_of::<List>() / 4]>(list));
            }
        }
        Item { rows_at, lists_at, bins_at, states_at, terms: table.terms as u32, ..Item::zeroed() }
    }

    fn push_members(&mut self, table: Item, sum: &Sum<'_>, owner: (usize, usize)) {
        let (terms, members) = (sum.table.coefficients(), MEMBERS.min(sum.totals.len() - owner.1));
        let coefficients_at = self.input.len() as u32;
        for term in 0..terms {
            let coefficient =
                |lane: usize| sum.coefficients[(owner.1 + lane.min(members - 1)) * terms + term];
            self.input.extend((0..MEMBERS).map(|lane| coefficient(lane).to_bits()));
        }
        self.items.push(Item {
            coefficients_at,
            members: members as u32,
            first_record: self.records as u32,
            ..table
        });
        self.owners.push(owner);
        self.records += members * sum.table.bins.len();
    }
}

impl Gpu {
    pub(crate) fn open(adapter: &Adapter) -> Result<Self> {
        Self::open_with(adapter, false)
    }

    /// With `timed`, the kernel is timed on the device.
    pub(crate) fn open_with(adapter: &Adapter, timed: bool) -> Result<Self> {
        Ok(Self { device: Arc::new(Device::open(adapter, timed)?), name: adapter.to_string() })
    }

    /// What has been done since the last call.
    pub(crate) fn take_counters(&self) -> Counters {
        self.device.take_counters()
    }

    /// Runs a dispatch, and hands its records to their sums if they all bear their proof.
    fn finish(&self, mut dispatch: Dispatch, params: &Params, sums: &mut [Sum<'_>]) -> Result<()> {
        let (nonce, quantities) = (self.device.next_nonce(), params.quantities as usize);
        dispatch.items.iter_mut().for_each(|item| item.nonce = nonce);
        let records =
            self.device.dispatch(params, &dispatch.items, &dispatch.input, dispatch.records)?;
        let is_proven = |(number, record): (u32, &Record)| {
            let words = &bytemuck::cast_ref::<_, [u32; size_of::<Record>() / 4]>(record)
                [..size_of::<Record>() / 4 - 1];
            words
                .iter()
                .chain(&[nonce, number, params.chunks])
                .fold(0u32, |sum, &word| sum.wrapping_add(word))
                == record.proof
        };
        if !(0..).zip(&records).all(is_proven) {
            return Err(self.device.failure("it returned results that it had not computed"));
        }
        for (item, &(sum, first)) in dispatch.items.iter().zip(&dispatch.owners) {
            let records =
                &records[item.first_record as usize..][..item.members as usize * quantities];
            let Sum { totals, summaries, .. } = &mut sums[sum];
            summaries[first * quantities..]
                .iter_mut()
                .zip(records)
                .for_each(|(to, record)| *to = record.summary);
            totals[first..]
                .iter_mut()
                .zip(records.chunks(quantities))
                .for_each(|(to, records)| *to = records[0].totals);
        }
        Ok(())
    }
}

impl Backend for Gpu {
    fn name(&self) -> &'static str {
        "gpu"
    }

    fn device(&self) -> String {
        self.name.clone()
    }

    fn prepare(&self, problem: &Problem) -> Result<Arc<dyn Solver>> {
        Ok(problem.solver(Level::new(), Arc::new(self.clone())))
    }
}

impl Kernel for Gpu {
    fn run(&self, goal: Goal, sums: &mut [Sum<'_>]) -> Result<()> {
        let Some(Sum { table, .. }) = sums.first() else { return Ok(()) };
        let (points, mut dispatch) = (table.points(), Dispatch::default());
        let params =
            Params { chunks: (points / CHUNK) as u32, quantities: table.bins.len() as u32, goal };
        // Twice the appetite, so that a helping that goes a little beyond it is not split.
        let most_items = (2 * DISPATCH_PAIRS / (MEMBERS * points)).min(MOST_ITEMS);
        for index in 0..sums.len() {
            let mut table = None;
            for first in (0..sums[index].totals.len()).step_by(MEMBERS) {
                if dispatch.items.len() >= most_items || dispatch.input.len() >= MOST_WORDS {
                    self.finish(std::mem::take(&mut dispatch), &params, sums)?;
                    table = None;
                }
                let table = *table.get_or_insert_with(|| dispatch.push_table(sums[index].table));
                dispatch.push_members(table, &sums[index], (index, first));
            }
        }
        self.finish(dispatch, &params, sums)
    }

    fn appetite(&self) -> usize {
        DISPATCH_PAIRS
    }
}
