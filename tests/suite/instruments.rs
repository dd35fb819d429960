//! Whole analyses of files from real instruments.

use crate::support::*;

#[test]
#[cfg_attr(not(has_data), ignore = "needs FLIMGRID_DATA")]
fn a_voltage_dye_gives_its_published_lifetimes() {
    let folder = Folder::new();
    for (name, published) in [("minus80mv", 1.675), ("0mv", 1.979)] {
        let result = folder.fit(&format!(
            "@instruments/sdt/vf21_{name}.sdt --irf @instruments/sdt/vf21_irf.sdt --labels @instruments/peer/vf21_roi.tif \
             --tau-short 0.2:1.8 --tau-long 1.8:4"
        ));
        assert_near(result.one("regions/tau_mean/mean"), published, 0.05 * published);
        assert_eq!((result.one("regions/label"), result.one("regions/pixels")), (229.0, 117.0));
        assert_eq!(result.json("settings")["window"], "13bin:241bin");
    }
}

#[test]
#[cfg_attr(not(has_data), ignore = "needs FLIMGRID_DATA")]
fn nadh_images_need_no_tuning() {
    let folder = Folder::new();
    let result = folder.fit("@instruments/sdt/neutrophils_nadh.sdt --irf @instruments/text/neutrophils_irf.asc --period 80MHz");
    assert_near(result.one("pooled/a_short/mean"), 0.77, 0.02);
    assert_near(result.setting("tau_short"), 0.47, 0.03);
    assert_near(result.setting("tau_long"), 2.97, 0.1);

    let result =
        folder.fit("@instruments/sdt/nadh_2ch.sdt --irf @instruments/sdt/nadh_2ch_irf.sdt");
    assert_eq!(
        (result.setting("channel"), result.array("photons").shape()),
        (1.0, [512, 512].as_slice())
    );
    // The last two bins that hold photons are a spike and a stub.
    assert_eq!(result.json("settings")["window"], "9bin:245bin");
    assert_near(result.setting("tau_short"), 0.33, 0.03);
}

#[test]
#[cfg_attr(not(has_data), ignore = "needs FLIMGRID_DATA")]
fn sound_measurements_are_warned_of_nothing_but_their_model() {
    let folder = Folder::new();
    for files in [
        "@instruments/sdt/vf21_0mv.sdt --irf @instruments/sdt/vf21_irf.sdt",
        "@instruments/sdt/neutrophils_nadh.sdt --irf @instruments/text/neutrophils_irf.asc --period 80MHz",
        "@instruments/sdt/nadh_2ch.sdt --irf @instruments/sdt/nadh_2ch_irf.sdt",
        "@instruments/text/horiba_atto550.txt --irf @instruments/text/horiba_atto550_irf.txt --period 1us",
        "@instruments/text/spcm_daspi.asc --irf @instruments/text/spcm_daspi_irf.asc --period 80MHz",
        "@instruments/ptu/bead_hydraharp2.ptu --irf-fwhm 0.38",
        "@instruments/ptu/mtfp1_picoharp.ptu --irf-fwhm 0.18",
        "@instruments/ptu/point_hydraharp2.ptu --irf-fwhm 0.12",
        "@instruments/sdt/three_curves.sdt --irf-fwhm 0.04",
        "@kaye/figure1.h5",
    ] {
        let result = folder.fit(&format!("{files} {FIXED} --min-photons 1e12"));
        assert_eq!(result.warnings_but(&["fits clearly better", "count rate"]), [""; 0], "{files}");
    }
}

#[test]
#[cfg_attr(not(has_data), ignore = "needs FLIMGRID_DATA")]
fn a_cuvette_decay_gives_its_shift_and_lifetime() {
    let folder = Folder::new();
    let files = "@instruments/text/horiba_atto550.txt --irf @instruments/text/horiba_atto550_irf.txt --period 1us";
    let wide = folder.fit(&format!("{files} --window 900bin:2400bin"));
    assert_near(wide.setting("irf_shift"), 0.10, 0.02);
    assert_near(wide.one("tau_long/mean"), 4.09, 0.1);
    // A thin ridge within ranges that span four decades is found as well as within narrow ones.
    assert_eq!(wide.flagged(UNRESOLVED), 0);
    wide.assert_agrees(
        &folder.fit(&format!("{files} --window 900bin:2400bin --tau-short 1:2 --tau-long 3:5")),
    );
}
