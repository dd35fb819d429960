//! Each detector is fitted with its own IRF.

use ndarray::Axis;

use crate::support::*;

#[track_caller]
fn assert_right_irf(result: &H5) {
    assert_near(result.setting("irf_shift"), 0.0, 0.01);
    result.assert_pooled("a_short", 0.4);
    result.assert_pooled("tau_mean", 1.7);
    // The PTU file states 0.45 photons a pulse.
    assert_eq!(result.warnings_but(&["count rate"]), [""; 0]);
}

#[test]
fn the_irf_comes_from_the_datas_detector() {
    let folder = Folder::new();
    folder.run("convert %detector1.ptu -o data.h5");
    folder.run("convert %irf_two_detectors.ptu -o irfs.h5");
    for data in ["%detector1.ptu", "%detector1.ptu --channel 0", "data.h5"] {
        for irf in ["%irf_two_detectors.ptu", "irfs.h5"] {
            assert_right_irf(&folder.fit(&format!("{data} --irf {irf}")));
        }
    }
    let other = folder.fit("%detector1.ptu --irf %irf_two_detectors.ptu --irf-channel 0");
    assert!(other.one("pooled/a_short/mean") > 0.8);
}

#[test]
fn a_detector_without_an_irf_is_named() {
    let folder = Folder::new();
    folder.run("convert %irf_two_detectors.ptu --channel 0 -o first.h5");
    let result = folder.fit("%detector1.ptu --irf first.h5");
    result.assert_warns(&["first.h5", "from detector 1", "holds detector 0", "--irf-channel"]);

    let irf = H5(folder.path("first.h5")).values("counts");
    let rows: String = irf.iter().map(|count| format!("{count} 0 {count}\n")).collect();
    std::fs::write(folder.path("others.txt"), rows).unwrap();
    let args = "fit %detector1.ptu --irf others.txt -o out.h5";
    assert_eq!(folder.refuse(args, &["others.txt", "from detector 1"]), 1);
}

#[test]
fn an_irf_with_a_row_for_each_channel_gives_that_row() {
    let (folder, case) = (Folder::new(), H5(fixture("cases/irf_per_channel.h5")));
    let (counts, irf) = (case.array("counts"), case.array("irf"));
    let by_columns = [("counts", counts.view()), ("irf", irf.t())];
    folder.write("columns.h5", &by_columns, Some(("CYXH", case.times())));
    folder.write("rows.h5", &[("irf", irf.view())], None);
    for channel in 0..2 {
        folder.write("row.h5", &[("irf", irf.index_axis(Axis(0), channel))], None);
        let expected = folder.fit(&format!("columns.h5 --channel {channel} --irf row.h5"));
        assert_right_irf(&expected);
        for input in [
            "%irf_per_channel.h5",
            "columns.h5",
            "columns.h5 --irf rows.h5",
            "columns.h5 --irf rows.h5:/irf",
        ] {
            let result = folder.fit(&format!("{input} --channel {channel}"));
            assert_eq!(result.error(&expected, "/").0, 0.0, "{input}");
        }
    }
    for input in ["%irf_per_channel.h5", "columns.h5 --irf rows.h5"] {
        folder.refuse(&format!("fit {input} -o out.h5"), &["at a time with --channel"]);
    }
}
