//! The .bin export of PicoQuant's SymPhoTime: five numbers, then 32-bit histograms row by row.

use crate::error::Result;

use super::array::{Arrangement, ArraySource};
use super::input::{Input, corrupt, field};
use super::limits::{MAX_BINS, volume};
use super::raw::{Encoding, RawStore};
use super::source::{Channel, Layout};
use super::units::PixelSize;
use super::values::Number;

const HEADER_BYTES: u64 = 20;
const MAX_SIDE: usize = 1 << 16;

pub(crate) struct Header {
    /// Height, width and bins.
    shape: [usize; 3],
    pixel_um: f64,
    bin_width_ns: f64,
}

impl Header {
    /// The format has no signature, so this is `None` unless every number is plausible.
    pub(crate) fn parse(head: &[u8]) -> Option<Self> {
        let [width, height, bins] =
            [0, 4, 12].map(|at| u32::from_le_bytes(field(head, at)) as usize);
        let [pixel_um, bin_width_ns] = [8, 16].map(|at| f32::from_le_bytes(field(head, at)).into());
        let is_plausible = [width, height].iter().all(|side| (1..=MAX_SIDE).contains(side))
            && (2..=MAX_BINS).contains(&bins)
            && (0.0..1e6).contains(&pixel_um)
            && (1e-5..1e5).contains(&bin_width_ns);
        is_plausible.then_some(Self { shape: [height, width, bins], pixel_um, bin_width_ns })
    }

    pub(crate) fn file_bytes(&self) -> u64 {
        HEADER_BYTES + 4 * volume(&self.shape)
    }
}

pub(crate) fn open(input: Input, channel: Channel) -> Result<ArraySource> {
    let header = Header::parse(&input.bytes(0, HEADER_BYTES, "the header")?)
        .filter(|header| header.file_bytes() >= input.length())
        .ok_or_else(|| corrupt("its length does not match the header of a SymPhoTime .bin file"))?;
    let layout = Layout {
        format: "SymPhoTime .bin".to_owned(),
        bin_width_ns: Some(header.bin_width_ns),
        pixel_size: PixelSize::new(Some(header.pixel_um), None),
        ..Layout::default()
    };
    let arrangement = Arrangement::in_stored_order(&['Y', 'X', 'H']).squeezed(&header.shape);
    let shape = header.shape.to_vec();
    let encoding = Encoding { shape, number: Number::U32, big_endian: false, fortran: false };
    let store = RawStore::new(input, HEADER_BYTES, encoding)?;
    ArraySource::new(Box::new(store), arrangement, channel, layout)
}
