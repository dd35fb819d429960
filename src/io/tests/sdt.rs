use std::io::Write;

use super::*;
use crate::io::{CurveChannel, CurveRole, read_curve};

const PAGE: u16 = 0x0011;
const IMAGE: u16 = 0x0069;
const FCS: u16 = 0x0029;
const WIDE: u16 = 0x0100;
pub(super) const ZIPPED_IMAGE: u16 = 0x1069;

/// A file of 16-bin curves with one description for all its blocks.
#[derive(Clone)]
pub(super) struct Sdt {
    revision: u16,
    mode: u16,
    /// Width, height and routing channels.
    scan: [u32; 3],
    image: [u32; 3],
    sync_hz: [f32; 2],
    blocks: Vec<(u16, Vec<f64>)>,
}

fn put(record: &mut [u8], offset: usize, bytes: &[u8]) {
    record[offset..offset + bytes.len()].copy_from_slice(bytes);
}

fn zip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::DeflateEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(bytes).unwrap();
    let deflated = encoder.finish().unwrap();
    let mut crc = flate2::Crc::new();
    crc.update(bytes);
    let sizes =
        [crc.sum(), deflated.len() as u32, bytes.len() as u32].map(u32::to_le_bytes).concat();
    [b"PK\x03\x04\x14\0\0\0\x08\0\0\0\0\0".as_slice(), &sizes, b"\x0a\0\0\0data_block", &deflated]
        .concat()
}

impl Sdt {
    pub(super) fn image(kind: u16) -> Self {
        Self {
            revision: 655,
            mode: 13,
            scan: [3, 5, 1],
            image: [5, 3, 1],
            sync_hz: [8e7; 2],
            blocks: vec![(kind, stack())],
        }
    }

    pub(super) fn bytes(&self) -> Vec<u8> {
        let mut file = vec![0; 42 + 512];
        for (offset, value) in [
            (0, self.revision),
            (14, 554),
            (18, self.blocks.len() as u16),
            (24, 42),
            (28, 1),
            (30, 512),
            (32, 0x5555),
        ] {
            put(&mut file, offset, &value.to_le_bytes());
        }
        let description = &mut file[42..];
        for (offset, value) in [(36, self.mode), (68, 4), (82, 16)] {
            put(description, offset, &value.to_le_bytes());
        }
        for (offset, value) in [(64, 32e-9), (231, self.sync_hz[0]), (247, self.sync_hz[1])] {
            put(description, offset, &value.to_le_bytes());
        }
        put(description, 173, &self.scan.map(u32::to_le_bytes).concat());
        put(description, 309, &self.image.map(u32::to_le_bytes).concat());
        for (kind, values) in &self.blocks {
            let size = if kind & WIDE == 0 { 2 } else { 4 };
            let plain: Vec<u8> = values
                .iter()
                .flat_map(|&value| (value as u32).to_le_bytes().into_iter().take(size))
                .collect();
            let stored = if kind & 0x1000 == 0 { plain.clone() } else { zip(&plain) };
            let start = file.len() as u32 + 22;
            file.extend([u8::from(self.revision & 15 != 15), 0]);
            file.extend(
                [start, start + stored.len() as u32, u32::from(*kind), 0, plain.len() as u32]
                    .map(u32::to_le_bytes)
                    .concat(),
            );
            file.extend(stored);
        }
        file
    }

    fn load(&self, wanted: Channel) -> Result<(Layout, Vec<f64>)> {
        load(file_of(self.bytes()), &channel(wanted))
    }
}

fn scaled(factor: f64) -> Vec<f64> {
    stack().iter().map(|value| value * factor).collect()
}

#[test]
fn images_are_read_plain_or_zipped_narrow_or_wide_old_or_new() {
    for kind in [IMAGE, IMAGE | WIDE, ZIPPED_IMAGE, ZIPPED_IMAGE | WIDE] {
        for revision in [654, 655] {
            let layout = assert_is_stack(
                file_of(Sdt { revision, ..Sdt::image(kind) }.bytes()),
                &Selection::default(),
            );
            assert_close(layout.bin_width_ns, Some(0.5));
            assert_close(layout.period_ns, Some(12.5));
        }
    }
}

#[test]
fn stale_sizes_are_passed_over() {
    for (mode, scan, image) in
        [(9, [5, 3, 1], [3, 5, 1]), (9, [64, 64, 1], [5, 3, 1]), (13, [5, 3, 1], [0; 3])]
    {
        assert_is_stack(
            file_of(Sdt { mode, scan, image, ..Sdt::image(PAGE) }.bytes()),
            &Selection::default(),
        );
    }
    assert_refused(
        Sdt { scan: [0; 3], image: [4, 4, 1], ..Sdt::image(IMAGE) }.load(Channel::All),
        &["15 pixels", "4 x 4"],
    );
}

#[test]
fn channels_count_among_the_decays_that_hold_data() {
    let blocks = vec![
        (FCS, vec![7.0; 9]),
        (IMAGE, scaled(0.0)),
        (ZIPPED_IMAGE, stack()),
        (IMAGE | WIDE, scaled(1000.0)),
    ];
    let routed =
        vec![(ZIPPED_IMAGE | WIDE, [scaled(0.0), stack(), scaled(1000.0), scaled(0.0)].concat())];
    for sdt in [
        Sdt { blocks, ..Sdt::image(IMAGE) },
        Sdt { blocks: routed, image: [5, 3, 4], ..Sdt::image(IMAGE) },
    ] {
        let (layout, values) = sdt.load(Channel::All).unwrap();
        assert_eq!((layout.axes.as_str(), values), ("CYX", [stack(), scaled(1000.0)].concat()));
        assert_eq!(sdt.load(Channel::Index(0)).unwrap().1, stack());
        let (layout, values) = sdt.load(Channel::Main).unwrap();
        assert_eq!((layout.channel, layout.channels, values), (Some(1), 2, scaled(1000.0)));
        assert_refused(sdt.load(Channel::Index(2)), &["no channel 2", "0 to 1"]);

        let file = file_of(sdt.bytes());
        let peak = |wanted| {
            read_curve(file.path().to_str().unwrap(), CurveRole::Irf, wanted)
                .map(|(curve, _)| curve.values[2])
        };
        let data = [(Some(0), 2), (None, 2), (Some(9), 10)].map(|(channel, channels)| {
            crate::io::source::Layout { channel, channels, ..Default::default() }
        });
        assert_eq!(peak(CurveChannel::Follow(&data[0])).unwrap(), 1440.0);
        assert_eq!(peak(CurveChannel::Follow(&data[1])).unwrap(), 1_440_000.0);
        assert_refused(peak(CurveChannel::Follow(&data[2])), &["--irf-channel"]);
    }
}

#[test]
fn blocks_of_different_shapes_are_read_one_at_a_time() {
    let sdt = Sdt {
        blocks: vec![(0x0009, DECAY.map(f64::from).to_vec()), (IMAGE, stack())],
        ..Sdt::image(IMAGE)
    };
    assert_noted(
        &assert_is_stack(file_of(sdt.bytes()), &Selection::default()).notes,
        "differ in shape",
    );
    assert_eq!(sdt.load(Channel::Index(0)).unwrap().1, DECAY.map(f64::from));
}

#[test]
fn an_implausible_sync_rate_gives_no_period() {
    for sync_hz in [[0.0; 2], [-1.0; 2], [f32::NAN; 2], [2e-41, 9e20], [3e7, 8e7]] {
        assert_eq!(
            Sdt { sync_hz, ..Sdt::image(IMAGE) }.load(Channel::All).unwrap().0.period_ns,
            None
        );
    }
}

#[test]
fn false_sizes_and_checksums_are_refused() {
    let with = |kind, offset, bytes: &[u8]| {
        let mut file = Sdt::image(kind).bytes();
        put(&mut file, offset, bytes);
        load(file_of(file), &Selection::default())
    };
    assert_refused(with(IMAGE, 554 + 18, &[0, 0, 0, 0xf0]), &["truncated"]);
    assert_refused(with(ZIPPED_IMAGE, 576 + 22, &[0, 0, 0, 0xf0]), &["more than"]);
    assert_refused(with(ZIPPED_IMAGE, 576 + 14, &[0; 4]), &["checksum"]);
    assert_refused(with(IMAGE, 32, &[0x11; 2]), &["not valid"]);
    assert_refused(Sdt::image(FCS).load(Channel::All), &["holds decays"]);
}

#[test]
fn an_increment_padding_and_a_curve_beside_the_image_leave_the_same_counts() {
    for name in ["increment.sdt", "padded.sdt", "curve_and_image.sdt"] {
        for wanted in [Channel::All, Channel::Main] {
            let (layout, values) = case(name, &channel(wanted));
            assert_eq!((layout.shape, layout.warnings), (vec![12, 18], vec![]), "{name}");
            assert!(values == cube(), "{name}");
        }
    }
    let mut stale = Sdt::image(IMAGE).bytes();
    put(&mut stale, 42 + 113, &[10]);
    assert_noted(&assert_is_stack(file_of(stale), &Selection::default()).notes, "no multiples");
}

#[test]
fn counts_in_the_padding_are_warned_of() {
    let padded = stack().chunks(80).flat_map(|row| [row, &[1.0; 48]].concat()).collect();
    let sdt = Sdt { blocks: vec![(ZIPPED_IMAGE, padded)], ..Sdt::image(IMAGE) };
    let file = file_of(sdt.bytes());
    assert_noted(&assert_is_stack(&file, &Selection::default()).warnings, "144 counts");
    let part = open(file.path(), &Selection::default()).unwrap().read(3..12).unwrap();
    assert_eq!(to_f64(&part), stack()[3 * 16..12 * 16]);
}

#[test]
fn many_images_in_a_block_are_a_series() {
    let images = |times: &mut dyn Iterator<Item = u8>| -> Vec<f64> {
        times.flat_map(|times| scaled(times.into())).collect()
    };
    let sdt = Sdt { blocks: vec![(ZIPPED_IMAGE, images(&mut (0..20)))], ..Sdt::image(IMAGE) };
    let (layout, values) = sdt.load(Channel::Main).unwrap();
    assert_eq!((layout.axes.as_str(), values), ("TYX", images(&mut (0..20))));
    let (layout, values) = Sdt { image: [5, 3, 2], ..sdt }.load(Channel::Main).unwrap();
    assert_eq!((layout.channel, values), (Some(1), images(&mut (1..20).step_by(2))));
}
