//! The `/pooled` group of a result: the summed decay, its fit, and the IRF as used.

use super::analyser::flags;
use super::columns::{quality_fields, summary_fields};
use crate::calibration::Calibration;
use crate::error::Result;
use crate::io::result::Values;
use crate::io::result::write::{Field, ResultWriter};
use crate::model::{Model, irf};
use crate::posterior::Flag;
use crate::posterior::quality;

pub(crate) fn write(
    writer: &mut ResultWriter,
    calibration: &Calibration,
    pooled: &[f64],
    interval: f64,
) -> Result<()> {
    let instrument = &calibration.pooled_instrument;
    let (time, response) = (instrument.time, &instrument.irf);
    let centres = (0..time.bins).map(|bin| (bin as f64 + 0.5) * time.bin_width_ns).collect();
    writer.scale(Field::new("pooled/time", "centre of the bin", "ns"), &Values::F64(centres))?;

    let photons = instrument.photons(pooled);
    let (mut fitted, mut efficiency) = (vec![f64::NAN; time.bins], vec![0.0; time.bins]);
    for (&bin, share) in instrument.used.iter().zip(&instrument.efficiency) {
        efficiency[bin] = share * instrument.used.len() as f64;
    }
    let (mut columns, mut bits, mut p_value) = (Vec::new(), Flag::NotFitted as u8, f32::NAN);
    if let Some(fit) = &calibration.pooled {
        let model = Model { instrument: instrument.clone(), prior: calibration.pooled_prior };
        for (&bin, probability) in instrument.used.iter().zip(model.probabilities(&fit.centre)) {
            fitted[bin] = photons * probability;
        }
        let quantities = model.prior.quantities();
        p_value = quality::p_value(&model, pooled, &fit.centre);
        bits = flags(
            &quantities,
            &Vec::from_iter(quantities.iter().map(|&quantity| *fit.of(quantity))),
            p_value,
        );
        for quantity in quantities {
            let values = fit.of(quantity).values().map(|value| Values::F32(vec![value]));
            columns.extend(summary_fields(quantity, interval).into_iter().zip(values));
        }
    }
    columns.extend(quality_fields().into_iter().zip([
        Values::F64(vec![photons]),
        Values::U8(vec![bits]),
        Values::F32(vec![p_value]),
    ]));
    let curves = [
        ("decay", "counts of all pixels inside the mask", pooled.to_vec()),
        ("fit", "counts that the fit expects; NaN in bins that were not fitted", fitted),
        (
            "irf",
            "share of the instrument response in each bin, as used",
            irf::on_record(&time, response),
        ),
        (
            "efficiency",
            "relative width of each bin, times its live share under pile-up; 0 where it was not fitted",
            efficiency,
        ),
    ];
    columns.extend(curves.map(|(name, meaning, values)| {
        (Field::new(name, meaning, "1").along(&["pooled/time"]), Values::F64(values))
    }));
    let (fields, values): (Vec<_>, Vec<_>) = columns.into_iter().unzip();
    writer.whole("pooled/", &[], &fields, values)
}
