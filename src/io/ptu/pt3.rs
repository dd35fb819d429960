//! The header of the PicoHarp's .pt3, which came before PTU: the same records under fixed fields.

use crate::error::{Error, Result};
use crate::io::input::{Input, corrupt, field};

use super::header::Header;

/// The text and the measurement's settings, which the settings of each board follow.
const GENERAL_BYTES: u64 = 536;
const BOARD_BYTES: u64 = 156;
/// The rates and the lengths of what follows.
const TRAILER_BYTES: u64 = 36;
const MAX_BOARDS: u32 = 8;
/// Of the 32-bit words that describe a scan.
const MAX_SCAN_WORDS: u32 = 1 << 16;

// The kinds of scanner.
const PIEZO_STAGE: u32 = 1;
const LASER_SCANNER: u32 = 3;
const WIDE_RANGE_STAGE: u32 = 4;

fn word(bytes: &[u8], offset: usize) -> u32 {
    u32::from_le_bytes(field(bytes, offset))
}

fn real(bytes: &[u8], offset: usize) -> f64 {
    f32::from_le_bytes(field(bytes, offset)).into()
}

/// The same signature starts the histograms of .phd and the T2 records of .pt2.
pub(crate) fn is_pt3(head: &[u8]) -> bool {
    const MODE: usize = 348;
    head.starts_with(b"PicoHarp 300\0") && (head.len() < MODE + 4 || word(head, MODE) == 3)
}

pub(super) fn read_header(input: &Input, warnings: &mut Vec<String>) -> Result<Header> {
    let general = input.bytes(0, GENERAL_BYTES, "the .pt3 header")?;
    if !general[16..].starts_with(b"2.0") {
        return Err(Error::Data(
            "only version 2.0 of .pt3 is read; convert the file to PTU with SymPhoTime 64".into(),
        ));
    }
    let boards = word(&general, 340).max(1);
    if boards > MAX_BOARDS {
        return Err(corrupt(format!("it claims {boards} boards")));
    }
    let trailer_at = GENERAL_BYTES + BOARD_BYTES * u64::from(boards);
    let board = input.bytes(GENERAL_BYTES, BOARD_BYTES, "the .pt3 header")?;
    let trailer = input.bytes(trailer_at, TRAILER_BYTES, "the .pt3 header")?;
    let scan_words = word(&trailer, 32);
    if scan_words > MAX_SCAN_WORDS {
        return Err(corrupt(format!("its description of the scan claims {scan_words} words")));
    }
    let scan =
        input.bytes(trailer_at + TRAILER_BYTES, 4 * u64::from(scan_words), "the .pt3 header")?;
    let mut tags = vec![
        ("TTResultFormat_TTTRRecType", f64::from(0x0001_0303)),
        ("MeasDesc_Resolution", real(&board, 48) * 1e-9),
        ("TTResult_SyncRate", word(&trailer, 12).into()),
        ("TTResult_NumberOfRecords", word(&trailer, 28).into()),
    ];
    tags.extend(scan_tags(&scan, warnings)?);
    Ok(Header {
        numbers: tags.into_iter().map(|(name, value)| (name.to_owned(), value)).collect(),
        creator: String::new(),
        records_offset: trailer_at + TRAILER_BYTES + scan.len() as u64,
    })
}

fn scan_tags(scan: &[u8], warnings: &mut Vec<String>) -> Result<Vec<(&'static str, f64)>> {
    let entry = |index: usize| f64::from(word(scan, 4 * index));
    let (dimensions, scanner) = (word(scan, 0), word(scan, 4));
    if dimensions < 2 {
        return Ok(Vec::new());
    }
    // Only the pattern's lowest byte is about the direction.
    let two_way = |index: usize| f64::from(word(scan, 4 * index) & 0xff == 1);
    let mut tags = vec![("ImgHdr_Dimensions", entry(0))];
    match scanner {
        LASER_SCANNER => tags.extend([
            ("ImgHdr_Frame", entry(2)),
            ("ImgHdr_LineStart", entry(3)),
            ("ImgHdr_LineStop", entry(4)),
            ("ImgHdr_BiDirect", two_way(5)),
            ("ImgHdr_PixX", entry(6)),
            ("ImgHdr_PixY", entry(7)),
        ]),
        PIEZO_STAGE | WIDE_RANGE_STAGE => {
            warnings.push(
                "The lines of this stage scan are placed by their markers alone, without the stage's \
                 ramps; compare the image with SymPhoTime's, or export it there as .bin."
                    .to_owned(),
            );
            tags.extend([
                ("ImgHdr_LineStart", 1.0),
                ("ImgHdr_LineStop", 2.0),
                ("ImgHdr_Frame", 3.0),
                ("ImgHdr_BiDirect", two_way(4)),
                ("ImgHdr_PixX", entry(8)),
                ("ImgHdr_PixY", entry(9)),
                ("ImgHdr_PixResol", real(scan, 40)),
            ]);
        }
        _ => {
            return Err(Error::Data(format!(
                "the scanner of type {scanner} is not known; export the image as .bin from SymPhoTime"
            )));
        }
    }
    Ok(tags)
}
