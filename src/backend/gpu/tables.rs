//! A tier's tables on the device, and histograms in the form that they are uploaded in.

use bytemuck::{Pod, Zeroable};
use wgpu::{Buffer, BufferUsages};

use super::device::Device;
use super::params::Params;
use crate::counts::Counts;
use crate::error::{Error, Result};
use crate::lanes::LANES;
use crate::model::Instrument;
use crate::posterior::{Detail, Method, Plan, SCALAR_COLUMNS, Tier};

/// Some drivers end an invocation's loops after 65,535 turns in all. These two keep well below that.
const MAX_SOLO_COLUMNS: usize = 512;
pub(super) const MAX_BINS: usize = 1 << 16;

pub(super) struct TierTables {
    pub buffer: Buffer,
    /// With everything set that does not depend on the pixels.
    pub params: Params,
    pub in_teams: bool,
}

/// Appends values, padded to whole quads, and returns the quad at which they start.
fn append(tables: &mut Vec<f32>, lead: usize, values: impl IntoIterator<Item = f32>) -> u32 {
    let start = tables.len() / 4;
    tables.extend(std::iter::repeat_n(0.0, lead).chain(values));
    tables.resize(tables.len().next_multiple_of(4), 0.0);
    start as u32
}

impl TierTables {
    pub(super) fn new(device: &Device, plan: &Plan, tier: &Tier) -> Result<Self> {
        let (prior, window) =
            (&plan.problem.model.prior, plan.problem.model.instrument.window.len());
        let quads = (SCALAR_COLUMNS + tier.columns).div_ceil(4);
        let mut tables = bytemuck::cast_slice(&tier.table.values).to_vec();
        let mut params = Params {
            axes: tier.table.axes,
            has_short: prior.has_short().into(),
            background_low: prior.f_background.low as f32,
            background_length: prior.f_background.length() as f32,
            signal_low: (1.0 - prior.f_background.high) as f32,
            log_volume: plan.log_volume,
            quantities: plan.scales.len() as u32,
            parameters: plan.quantities.iter().filter(|quantity| !quantity.is_derived()).count()
                as u32,
            marginals: (plan.problem.detail >= Detail::Marginals).into(),
            taps: tier.table.taps as u32,
            quads: quads as u32,
            row_quads: (tier.table.blocks * LANES / 4) as u32,
            widths_at: append(&mut tables, SCALAR_COLUMNS, tier.widths.iter().copied()),
            bin_quads: quads as u32,
            ..Params::zeroed()
        };
        params.scales[..plan.scales.len()].copy_from_slice(&plan.scales);
        if let Some(projection) = &tier.projection {
            (params.projects, params.bin_quads) = (1, window.div_ceil(4) as u32);
            params.projection_at = (tables.len() / 4) as u32;
            let columns = projection.chunks(window.div_ceil(LANES));
            for bin in 0..window {
                let weights = columns.clone().map(|column| column[bin / LANES].0[bin % LANES]);
                append(&mut tables, SCALAR_COLUMNS, weights);
            }
            append(&mut tables, (window.next_multiple_of(4) - window) * quads * 4, []);
        }
        if let Method::Uniform(grid) = &plan.problem.method {
            params.fractions = grid.fractions.len() as u32;
            params.fractions_at =
                append(&mut tables, 0, grid.fractions.as_flattened().iter().copied());
            params.lifetimes_at =
                append(&mut tables, 0, grid.lifetimes.as_flattened().iter().copied());
        }
        if 4 * tables.len() as u64 > device.device.limits().max_storage_buffer_binding_size {
            return Err(Error::Gpu("the tables do not fit in one buffer; use --rebin-time, narrower ranges, or --backend cpu".into()));
        }
        let buffer =
            device.buffer(4 * tables.len(), BufferUsages::STORAGE | BufferUsages::COPY_DST);
        device.upload(&buffer, 0, bytemuck::cast_slice(&tables));
        Ok(Self { buffer, params, in_teams: tier.columns > MAX_SOLO_COLUMNS })
    }

    /// Appends the bins that the tier reads, of some histograms, and returns the bytes that a count takes.
    pub(super) fn pack(
        &self,
        instrument: &Instrument,
        counts: &Counts,
        histograms: &[usize],
        words: &mut Vec<u32>,
    ) -> u32 {
        fn pack<T: Copy, U: Pod>(
            tables: &TierTables,
            instrument: &Instrument,
            (values, histograms): (&[T], &[usize]),
            words: &mut Vec<u32>,
            convert: impl Fn(T) -> U,
        ) -> u32 {
            let (start, length) = (words.len(), 4 * tables.params.bin_quads as usize);
            words.resize(start + histograms.len() * length * size_of::<U>() / 4, 0);
            for (out, histogram) in bytemuck::cast_slice_mut::<_, U>(&mut words[start..])
                .chunks_mut(length)
                .zip(histograms)
            {
                let values = &values[histogram * instrument.time.bins..];
                if tables.params.projects == 1 {
                    out.iter_mut()
                        .zip(&values[instrument.window.clone()])
                        .for_each(|(out, &count)| *out = convert(count));
                } else {
                    out[SCALAR_COLUMNS..]
                        .iter_mut()
                        .zip(&instrument.used)
                        .for_each(|(out, &bin)| *out = convert(values[bin]));
                }
            }
            size_of::<U>() as u32
        }
        match counts {
            Counts::U8(values) => {
                pack(self, instrument, (values, histograms), words, |count| count)
            }
            Counts::U16(values) => {
                pack(self, instrument, (values, histograms), words, |count| count)
            }
            Counts::U32(values) => {
                pack(self, instrument, (values, histograms), words, |count| count as f32)
            }
            Counts::F64(values) => {
                pack(self, instrument, (values, histograms), words, |count| count as f32)
            }
        }
    }
}
