use super::*;
use crate::io::rebin::Rebinned;

pub(super) const PICOHARP: u32 = 0x0001_0303;
const HYDRAHARP_1: u32 = 0x0001_0304;
pub(super) const GENERIC: u32 = 0x0001_0307;
pub(super) const START: u32 = 1;
pub(super) const STOP: u32 = 2;
pub(super) const FRAME: u32 = 4;
/// Long enough for both kinds of record to overflow within a frame.
pub(super) const DWELL: u64 = 5000;

/// Writes a scan of 5 x 3 pixels, with 16 bins to a period.
pub(super) struct Ptu {
    kind: u32,
    tags: Vec<(&'static str, i64)>,
    records: Vec<u32>,
    epoch: u64,
    pub(super) time: u64,
}

impl Ptu {
    pub(super) fn new(kind: u32, overrides: &[(&'static str, i64)]) -> Self {
        let tags = [
            ("ImgHdr_Dimensions", 3),
            ("ImgHdr_PixX", 5),
            ("ImgHdr_PixY", 3),
            ("ImgHdr_LineStart", 1),
            ("ImgHdr_LineStop", 2),
            ("ImgHdr_Frame", 3),
        ];
        Self { kind, tags: [&tags, overrides].concat(), records: Vec::new(), epoch: 0, time: 0 }
    }

    fn push(&mut self, record: u32) {
        let wrap = if self.kind == PICOHARP { 1 << 16 } else { 1 << 10 };
        while self.time - self.epoch >= wrap {
            let (overflow, count) = match self.kind {
                PICOHARP => (15 << 28, 1),
                HYDRAHARP_1 => (127 << 25 | 7, 1),
                _ => (
                    127 << 25 | ((self.time - self.epoch) / wrap) as u32,
                    (self.time - self.epoch) / wrap,
                ),
            };
            self.records.push(overflow);
            self.epoch += count * wrap;
        }
        self.records.push(record | (self.time - self.epoch) as u32);
    }

    pub(super) fn photon(&mut self, detector: u32, bin: u32) -> &mut Self {
        self.push(if self.kind == PICOHARP {
            (detector + 1) << 28 | bin << 16
        } else {
            detector << 25 | bin << 10
        });
        self
    }

    pub(super) fn marker(&mut self, bits: u32) -> &mut Self {
        self.push(if self.kind == PICOHARP { 15 << 28 | bits << 16 } else { (64 | bits) << 25 });
        self
    }

    pub(super) fn line(&mut self, row: usize, backward: bool) -> &mut Self {
        self.marker(START);
        for step in 0..5 {
            let pixel = row * 5 + if backward { 4 - step } else { step };
            self.time += DWELL / 2;
            for (bin, count) in (0..).zip(DECAY) {
                for _ in 0..usize::from(count) * (pixel + 1) {
                    self.photon(1, bin);
                }
            }
            self.time += DWELL / 2;
        }
        self.marker(STOP).time += 900;
        self.photon(1, 3).time += 900;
        self
    }

    pub(super) fn rows(&mut self, rows: &[usize]) -> &mut Self {
        rows.iter().fold(self, |ptu, &row| ptu.line(row, false))
    }

    pub(super) fn bytes(&self) -> Vec<u8> {
        let tag = |name: &str, kind: u32, value: [u8; 8]| {
            [format!("{name:\0<32}").as_bytes(), &[0xff; 4], &kind.to_le_bytes(), &value].concat()
        };
        let mut file = b"PQTTTR\0\x001.0.00\0\0".to_vec();
        let stated = [
            ("TTResultFormat_TTTRRecType", self.kind.into()),
            ("TTResult_NumberOfRecords", self.records.len() as i64),
        ];
        for (name, value) in stated.iter().chain(&self.tags) {
            file.extend(tag(name, 0x1000_0008, value.to_le_bytes()));
        }
        for (name, value) in
            [("MeasDesc_Resolution", 5e-10_f64), ("MeasDesc_GlobalResolution", 8e-9)]
        {
            file.extend(tag(name, 0x2000_0008, value.to_le_bytes()));
        }
        file.extend(tag("Header_End", 0xffff_0008, [0; 8]));
        file.extend(self.records.iter().flat_map(|record| record.to_le_bytes()));
        file
    }

    /// The same records under the header of a .pt3 file from a laser scanner.
    pub(super) fn pt3_bytes(&self) -> Vec<u8> {
        let mut file = vec![0; 728];
        file[..19].copy_from_slice(b"PicoHarp 300\0\0\0\x002.0");
        let records = self.records.len() as u32;
        let fields = [
            (340, 1),
            (348, 3),
            (584, 0.5_f32.to_bits()),
            (704, 125_000_000),
            (720, records),
            (724, 8),
        ];
        for (offset, value) in fields {
            file[offset..offset + 4].copy_from_slice(&value.to_le_bytes());
        }
        let scan = [3, 3, 3, 1, 2, 0, 5, 3];
        file.extend(scan.iter().chain(&self.records).flat_map(|word| word.to_le_bytes()));
        file
    }

    pub(super) fn load(&self) -> Result<(Layout, Vec<f64>)> {
        load(file_of(self.bytes()), &Selection::default())
    }

    #[track_caller]
    pub(super) fn assert_stacks(&self, times: f64) -> Layout {
        let (layout, values) = self.load().unwrap();
        assert_eq!((layout.axes.as_str(), layout.shape.as_slice()), ("YX", [3, 5].as_slice()));
        assert_eq!(values, stack().iter().map(|value| value * times).collect::<Vec<_>>());
        layout
    }
}

#[test]
fn every_record_type_gives_the_same_image() {
    for kind in [PICOHARP, HYDRAHARP_1, 0x0101_0304, 0x0001_0305, 0x0001_0306, GENERIC] {
        let layout = Ptu::new(kind, &[]).rows(&[0, 1, 2]).marker(FRAME).assert_stacks(1.0);
        assert_close(layout.bin_width_ns, Some(0.5));
        assert_close(layout.period_ns, Some(8.0));
        assert_noted(&layout.notes, "3 of 4683 photons");
    }
    assert_is_stack(fixture("ptu/image.ptu"), &Selection::default());
}

#[test]
fn frames_are_summed_or_kept_with_or_without_markers() {
    for frame in [FRAME, 8] {
        let mut ptu = Ptu::new(GENERIC, &[]);
        ptu.marker(frame)
            .rows(&[0, 1, 2])
            .marker(frame)
            .rows(&[0, 1, 2])
            .marker(frame)
            .assert_stacks(2.0);
        let (layout, values) =
            load(file_of(ptu.bytes()), &Selection { keep_frames: true, ..Selection::default() })
                .unwrap();
        assert_eq!((layout.axes.as_str(), values), ("TYX", stack().repeat(2)));
    }
}

#[test]
fn bidirectional_lines_are_mirrored_in_each_frame() {
    let mut ptu = Ptu::new(GENERIC, &[("ImgHdr_BiDirect", 1)]);
    for _ in 0..2 {
        ptu.line(0, false).line(1, true).line(2, false).marker(FRAME);
    }
    ptu.assert_stacks(2.0);
}

#[test]
fn surplus_markers_and_lines_do_not_shift_the_image() {
    let new = || Ptu::new(GENERIC, &[]);
    let layout = new()
        .rows(&[0, 1, 2, 0])
        .marker(FRAME)
        .rows(&[0, 1, 2, 1])
        .marker(FRAME)
        .assert_stacks(2.0);
    assert_noted(&layout.notes, "2 lines beyond");
    new()
        .marker(STOP)
        .marker(START)
        .rows(&[0])
        .marker(STOP)
        .rows(&[1, 2])
        .marker(START)
        .assert_stacks(1.0);
    assert_noted(
        &new().rows(&[2]).marker(FRAME).rows(&[0, 1, 2]).assert_stacks(1.0).notes,
        "incomplete frame",
    );
}

#[test]
fn an_incomplete_last_frame_is_dropped_unless_it_is_the_only_one() {
    for frame in [FRAME, 8] {
        let layout =
            Ptu::new(GENERIC, &[]).rows(&[0, 1, 2]).marker(frame).rows(&[0]).assert_stacks(1.0);
        assert_noted(&layout.notes, "only 1 of 3 lines");
    }
    let (_, values) = Ptu::new(GENERIC, &[]).rows(&[0]).load().unwrap();
    assert_eq!(values, [&stack()[..80], &[0.0; 160]].concat());
}

#[test]
fn repeated_lines_and_markers_numbered_from_zero_are_understood() {
    let tags = [("ImgHdr_LineStart", 0), ("ImgHdr_LineStop", 1), ("ImgHdr_Frame", 2)];
    Ptu::new(GENERIC, &tags).marker(FRAME).rows(&[0, 0, 1, 1, 2, 2]).assert_stacks(2.0);
}

#[test]
fn a_sinusoidal_scan_lingers_at_the_edges() {
    let mut ptu = Ptu::new(GENERIC, &[("ImgHdr_SinCorrection", 100)]);
    ptu.marker(START).time = 250;
    ptu.photon(0, 0).time = 1000;
    // A quarter of the way through the line, the beam has covered 15% of it, not 25%.
    assert_eq!(ptu.marker(STOP).load().unwrap().1[0], 1.0);
}

#[test]
fn a_point_measurement_keeps_photons_past_the_period() {
    let mut ptu = Ptu::new(GENERIC, &[("ImgHdr_Dimensions", 1)]);
    let (layout, values) = ptu.photon(2, 1).photon(40, 17).photon(40, 17).load().unwrap();
    assert_eq!(
        (layout.axes.as_str(), layout.bins, values[1], values[18 + 17]),
        ("C", 18, 1.0, 2.0)
    );
    assert_noted(&layout.notes, "2 photons lie past");

    let source = open(file_of(ptu.bytes()).path(), &channel(Channel::Main)).unwrap();
    assert_eq!(source.photon_bins(0), Some([17, 17].as_slice()));
    assert_eq!(super::values(&mut Rebinned::new(source, 9).unwrap()).unwrap(), [0.0, 2.0]);
}

#[test]
fn unusable_files_are_told_why() {
    let with = |kind, tags: &[_]| Ptu::new(kind, tags).rows(&[0]).load();
    assert_refused(with(0x0001_0207, &[]), &["T2", "T3"]);
    assert_refused(with(0x0001_0399, &[]), &["0x00010399"]);
    let no_records = Ptu::new(GENERIC, &[("TTResult_NumberOfRecords", 1 << 60)]);
    assert_refused(no_records.load(), &["truncated"]);
    assert_refused(with(GENERIC, &[("ImgHdr_PixX", 1 << 40)]), &["image size"]);
    assert_refused(
        with(GENERIC, &[("ImgHdr_PixX", 16_000), ("ImgHdr_PixY", 16_000)]),
        &["proportion"],
    );
}
