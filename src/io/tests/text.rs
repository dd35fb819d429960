use proptest::prelude::*;

use super::*;

const COUNTS: [f64; 6] = [3.0, 987.0, 1234.0, 400.0, 20.0, 5.0];

fn read(text: impl AsRef<[u8]>) -> Result<(Layout, Vec<f64>)> {
    load(file_of(text), &Selection::default())
}

fn table(header: &str, row: impl Fn(f64, f64) -> String) -> String {
    (0..)
        .zip(COUNTS)
        .fold(header.to_owned(), |text, (bin, count)| text + &row(f64::from(bin), count) + "\n")
}

#[test]
fn the_bin_width_comes_from_evidence_only() {
    let timed =
        |header, step: f64| table(header, |bin, count| format!("{:e}\t{count}", bin * step));
    for (text, width) in [
        (timed("", 0.25), Some(0.25)),
        (timed("", 2.5e-10), Some(0.25)),
        (timed("Time [ps]\tCounts\n", 250.0), Some(0.25)),
        (timed("Time\tCounts\nµs\t-\n", 0.25), Some(250.0)),
        (timed("# time (ns) counts\n", 1.0), Some(1.0)),
        (timed("Time calibration: 2,5E-01ns/ch\nChan\tData\n", 1.0), Some(0.25)),
        (timed("", 1.0), None),
        (timed("", 25.0), None),
        (table(",t_ns,counts\n", |bin, count| format!("{bin},{},{count}", bin / 4.0)), Some(0.25)),
        (table("counts,time_ns\n", |bin, count| format!("{count},{}", bin / 4.0)), Some(0.25)),
        (
            table("t/ps,counts,remark\n", |bin, count| format!("{},{count},all fine", bin * 250.0)),
            Some(0.25),
        ),
        (table("# bin_width_ns = 0.25\n", |_, count| count.to_string()), Some(0.25)),
        (COUNTS.map(|count| count.to_string()).join(","), None),
    ] {
        let (layout, values) = read(&text).unwrap();
        assert_eq!(values, COUNTS, "{text}");
        assert_close(layout.bin_width_ns, width);
    }
    assert_noted(&read(timed("", 25.0)).unwrap().0.notes, "no unit");
}

#[test]
fn commas_and_points_are_told_apart() {
    for text in [
        "3\n987\n1,234\n400\n20\n5",
        "3\n987\n1.234\n400\n20\n5",
        "3\n987\n1\u{202f}234\n400\n20\n5",
        "３\n987\n1234\n400\n20\n5\n\x1a",
    ] {
        assert_eq!(read(text).unwrap().1, COUNTS, "{text}");
    }
    assert_eq!(read("0,01\n0,5\n0,25\n0,125").unwrap().1, [0.01, 0.5, 0.25, 0.125]);
    assert_eq!(read("0,0;3\n0,5;1.234,5\n1,0;7").unwrap().1, [3.0, 1234.5, 7.0]);
    assert_eq!(read("1,5\n2,90\n3,40\n4,7").unwrap().1, [5.0, 90.0, 40.0, 7.0]);
    assert_refused(read("7,5\n2,9\n3,4\n1,7"), &["line 1", "ambiguous"]);
}

#[test]
fn a_first_line_is_a_length_only_if_it_cannot_be_a_count() {
    assert_eq!(read("4\n9\n90\n40\n7").unwrap().1, [9.0, 90.0, 40.0, 7.0]);
    assert_eq!(read("3\n2\n90\n40").unwrap().1, [3.0, 2.0, 90.0, 40.0]);
    assert_refused(read("5\n4\n90\n40\n7\n3"), &["line 1", "ambiguous"]);
    assert_refused(read("256\n4\n5\n900\n400\n70"), &["line 1", "truncated"]);
}

#[test]
fn several_curves_are_channels() {
    let text = "*BLOCK 1 ( Time[ns] No_of_photons )\n0 1\n1 9\n2 3\n*END\n*BLOCK 2 ( Time[ns] No_of_photons )\n0 2\n1 18\n2 6\n*END\n";
    for text in [text, "t/ns;a;none;b\n0;1;0;2\n1;9;0;18\n2;3;0;6"] {
        let (layout, values) = read(text).unwrap();
        assert_eq!((layout.axes.as_str(), layout.bin_width_ns), ("C", Some(1.0)));
        assert_eq!(values, [1.0, 9.0, 3.0, 2.0, 18.0, 6.0]);
    }
    assert_refused(read(&text[..text.len() - 5]), &["truncated"]);
}

#[test]
fn a_damaged_row_is_refused_wherever_it_is() {
    let lines: Vec<String> = (0..40).map(|bin| format!("{bin}\t{}", bin * 37 % 11)).collect();
    for at in [0, 1, 20, 38, 39] {
        for damage in ["\tnan", "\t1o", "", "\t#DIV/0!"] {
            let mut lines = lines.clone();
            lines[at] = format!("{at}{damage}");
            assert_refused(
                read(format!("Chan\tData\n{}", lines.join("\n"))),
                &[&format!("line {}:", at + 2)],
            );
        }
    }
    assert_refused(
        read([&lines[..20], &lines[21..]].concat().join("\n")),
        &["line 21", "even steps"],
    );
    assert_refused(read("counts\nabout 20\n5\n90\n7"), &["line 2"]);
    assert_refused(read("counts\n\"\"\n5\n90\n7"), &["line 2"]);
    assert_refused(read("Dear all,\nthe data follow."), &["not recognised"]);
    assert_refused(read([7, 0, 0, 1, 200, 3, 0, 9]), &["not recognised"]);
}

proptest! {
    #![proptest_config(seeded(300))]

    #[test]
    fn every_dialect_gives_the_same_decay(
        counts in prop::collection::vec(0..100_000_u32, 20..60),
        (separator, decimal) in prop::sample::select(vec![(",", "."), (", ", "."), (";", ","), (";", "."), ("\t", ","), ("\t", "."), ("  ", ","), (" ", ".")]),
        line_end in prop::sample::select(vec!["\n", "\r\n", "\r", "\n\n"]),
        header in prop::sample::select(vec!["", "Größe 3, 2024-01-02", "# 25 °C"]),
        encoding in 0..5,
    ) {
        let row = |(bin, count): (u32, &u32)| format!("{:.4}", f64::from(bin) * 0.0625).replace('.', decimal) + separator + &count.to_string();
        let text = [header.to_owned()].into_iter().chain((0..).zip(&counts).map(row)).collect::<Vec<_>>().join(line_end);
        let marked = format!("\u{feff}{text}");
        let (layout, values) = read(match encoding {
            0 => text.into_bytes(),
            1 => marked.into_bytes(),
            2 => marked.encode_utf16().flat_map(u16::to_be_bytes).collect(),
            3 => text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            _ => encoding_rs::WINDOWS_1252.encode(&text).0.into_owned(),
        }).unwrap();
        prop_assert_eq!(values, counts.into_iter().map(f64::from).collect::<Vec<_>>());
        prop_assert_eq!(layout.bin_width_ns, Some(0.0625));
    }
}
