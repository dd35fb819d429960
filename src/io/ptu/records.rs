//! The 32-bit T3 records.

use crate::error::{Error, Result};
use crate::io::input::{Input, corrupt};
use crate::io::source::Layout;

use super::header::Header;

pub(super) const DETECTORS: usize = 64;
const BATCH_RECORDS: u64 = 1 << 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Encoding {
    PicoHarp,
    /// Each overflow record stands for one overflow.
    HydraHarp1,
    /// An overflow record carries a count. Every later instrument writes this too.
    HydraHarp2,
}

/// Times count laser pulses from the start of the measurement.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Event {
    Photon { time: u64, detector: usize, bin: u16 },
    Marker { time: u64, bits: u8 },
    Invalid,
}

pub(super) struct Records {
    input: Input,
    offset: u64,
    encoding: Encoding,
    pub count: u64,
    pub instrument: &'static str,
}

impl Records {
    pub(super) fn locate(input: Input, header: &Header, layout: &mut Layout) -> Result<Self> {
        let code = header
            .whole("TTResultFormat_TTTRRecType")
            .ok_or_else(|| corrupt("it states no record type"))?;
        // The top byte is a version, which changes the encoding only for the HydraHarp.
        let (encoding, instrument) = match code {
            0x0001_0303 => (Encoding::PicoHarp, "PicoHarp"),
            0x0001_0304 => (Encoding::HydraHarp1, "HydraHarp 1"),
            0x0101_0304 => (Encoding::HydraHarp2, "HydraHarp 2"),
            0x0001_0305 | 0x0101_0305 => (Encoding::HydraHarp2, "TimeHarp 260 N"),
            0x0001_0306 | 0x0101_0306 => (Encoding::HydraHarp2, "TimeHarp 260 P"),
            0x0001_0307 | 0x0101_0307 => (Encoding::HydraHarp2, "MultiHarp or generic"),
            _ if code & 0xff_ff00 == 0x01_0200 => {
                return Err(Error::Data(
                    "this PTU file was recorded in T2 mode, which stores no arrival times relative to \
                     the laser pulse, so it holds no decays; record in T3 mode"
                        .into(),
                ));
            }
            _ => {
                return Err(Error::Data(format!(
                    "the PTU record type {code:#010x} is not a known T3 type"
                )));
            }
        };
        let offset = header.records_offset;
        let present = (input.length() - offset) / 4;
        let count = match header.whole("TTResult_NumberOfRecords") {
            None | Some(0) => {
                layout.notes.push(format!("The header states no number of records, as after an aborted measurement; all {present} are read."));
                present
            }
            Some(stated) if (1..stated).contains(&present) => {
                layout.warnings.push(format!(
                    "The header states {stated} records, but the file has {present}: the measurement \
                     was interrupted, or the copy is truncated. Those present are read."
                ));
                present
            }
            Some(stated) => stated,
        };
        input.section(offset, count.saturating_mul(4), &format!("its {count} records"))?;
        if present > count {
            layout.notes.push(format!(
                "{} records beyond the {count} that the header states are ignored.",
                present - count
            ));
        }
        Ok(Self { input, offset, encoding, count, instrument })
    }

    /// How many bins a record can tell apart.
    pub(super) fn bin_range(&self) -> usize {
        if self.encoding == Encoding::PicoHarp { 1 << 12 } else { 1 << 15 }
    }

    pub(super) fn for_each(&self, mut visit: impl FnMut(Event)) -> Result<()> {
        let mut epoch = 0;
        for first in (0..self.count).step_by(BATCH_RECORDS as usize) {
            let length = 4 * BATCH_RECORDS.min(self.count - first);
            for &record in
                self.input.bytes(self.offset + 4 * first, length, "the records")?.as_chunks().0
            {
                if let Some(event) = self.encoding.decode(u32::from_le_bytes(record), &mut epoch) {
                    visit(event);
                }
            }
        }
        Ok(())
    }
}

impl Encoding {
    /// An overflow is no event; it advances `epoch`.
    fn decode(self, record: u32, epoch: &mut u64) -> Option<Event> {
        if self == Self::PicoHarp {
            let (time, bin) = (*epoch + u64::from(record & 0xffff), (record >> 16) as u16 & 0xfff);
            return match record >> 28 {
                channel @ 1..=4 => {
                    Some(Event::Photon { time, detector: channel as usize - 1, bin })
                }
                15 if bin == 0 => {
                    *epoch += 1 << 16;
                    None
                }
                15 => Some(Event::Marker { time, bits: bin as u8 & 0xf }),
                _ => Some(Event::Invalid),
            };
        }
        let pulses = u64::from(record & 0x3ff);
        let time = *epoch + pulses;
        // The top bit marks special records, so it is read together with the channel.
        match record >> 25 {
            detector @ 0..=63 => Some(Event::Photon {
                time,
                detector: detector as usize,
                bin: (record >> 10) as u16 & 0x7fff,
            }),
            127 => {
                *epoch += if self == Self::HydraHarp1 { 1024 } else { 1024 * pulses.max(1) };
                None
            }
            special @ 65..=79 => Some(Event::Marker { time, bits: special as u8 & 0xf }),
            _ => Some(Event::Invalid),
        }
    }
}
