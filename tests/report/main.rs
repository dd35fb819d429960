//! `flimgrid report` on simulated data: the page in headless Chromium, and the exports.

#![cfg(unix)]

mod browser;
#[path = "../children/mod.rs"]
mod children;

use std::collections::HashMap;
use std::fs::{self, File};
use std::io::BufReader;
use std::process::{Command, Output};

use browser::Browser;
use children::{spawn_piped, without_children};
use serde_json::json;
use tempfile::TempDir;

const HOSTILE: &str = "<img src=x onerror=document.title=1><!--<script>&amp;\"'{{script}}µ.h5";

/// A folder to run the program in.
struct Lab(TempDir);

impl Lab {
    /// With `r.h5`, the result for a simulated input of this name.
    fn new(input: &str, shape: &str, flags: &[&str]) -> Self {
        let lab = Self(TempDir::new().unwrap());
        lab.ok(&["simulate", "-o", input, "--shape", shape, "--bins", "64"]);
        without_children(|| {
            let labels = hdf5::File::create(lab.0.path().join("labels.h5")).unwrap();
            let image =
                ndarray::Array2::from_shape_fn((12, 20), |(y, x)| (y / 2 * 10 + x / 2) as u16);
            labels.new_dataset_builder().with_data(&image).create("labels").unwrap();
            labels.close().unwrap();
        });
        let lifetimes = ["--tau-short", "0.6", "--tau-long", "2.8", "--irf-shift", "0"];
        lab.ok(&[&["fit", input, "-o", "r.h5", "--backend", "cpu"], &lifetimes[..], flags].concat());
        lab
    }

    fn run(&self, args: &[&str]) -> Output {
        let mut command = Command::new(env!("CARGO_BIN_EXE_flimgrid"));
        spawn_piped(command.args(args).current_dir(self.0.path())).wait_with_output().unwrap()
    }

    fn ok(&self, args: &[&str]) {
        let output = self.run(args);
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    }

    fn refuses(&self, args: &[&str], status: i32, words: &str) {
        let output = self.run(args);
        let message = String::from_utf8_lossy(&output.stderr);
        assert!(output.status.code() == Some(status) && message.contains(words), "{message}");
    }

    fn values(&self, dataset: &str) -> Vec<f32> {
        without_children(|| {
            let file = hdf5::File::open(self.0.path().join("r.h5")).unwrap();
            file.dataset(dataset).unwrap().read_raw().unwrap()
        })
    }

    fn page(&self) -> Browser {
        self.ok(&["report", "r.h5"]);
        Browser::open(&self.0.path().join("r.html"))
    }
}

#[track_caller]
fn assert_shows(text: &str, value: f32) {
    let decimals = text.split_once('.').map_or(0, |(_, digits)| digits.len());
    assert!(decimals >= 2, "{text}");
    assert_eq!(text, format!("{value:.decimals$}"));
}

#[test]
fn pointing_gives_the_results_values_in_every_plane() {
    let lab = Lab::new("in.h5", "2x3x12x20", &["--evidence"]);
    let mut page = lab.page();
    for [t, z, y, x] in [[0, 0, 0, 0], [1, 0, 11, 19], [0, 2, 3, 14], [1, 1, 7, 2]] {
        page.slide("plane-T", t);
        page.slide("plane-Z", z);
        page.point([(x as f64 + 0.5) / 20.0, (y as f64 + 0.5) / 12.0]);
        assert_eq!(page.eval("byId('position').innerText"), format!("X {x}, Y {y}, T {t}, Z {z}"));
        let pixel = ((t * 3 + z) * 12 + y) * 20 + x;
        let rows = page.table("readout");
        assert_eq!(rows.len(), 7);
        for row in &rows[1..] {
            let (name, (lower, upper)) =
                (row[0].trim_end_matches(" (ns)"), row[3].split_once(" to ").unwrap());
            for (text, summary) in
                [(&*row[1], "mean"), (&row[2], "sd"), (lower, "lower"), (upper, "upper")]
            {
                assert_shows(text, lab.values(&format!("{name}/{summary}"))[pixel]);
            }
        }
        assert_eq!(page.table("pixel-checks")[0][1], lab.values("photons")[pixel].to_string());
    }
    let is_grey = "String(document.querySelector('#map-estimate canvas').getContext('2d')\
                   .getImageData(5, 5, 1, 1).data) == '128,128,128,255'";
    assert_eq!(page.eval(is_grey), false);
    page.slide("threshold", 100_000);
    assert_eq!(page.eval(is_grey), true);
    page.slide("zoom", 1);
    page.point([0.01, 0.01]);
    assert_eq!(page.eval("byId('position').innerText"), "X 5, Y 3, T 1, Z 1");
    page.assert_clean();
}

#[test]
fn names_stay_text_and_regions_are_listed() {
    let lab = Lab::new(HOSTILE, "12x20", &["--labels", "labels.h5"]);
    let warning = "</script><img src=x>";
    without_children(|| {
        let result = hdf5::File::open_rw(lab.0.path().join("r.h5")).unwrap();
        let text: hdf5::types::VarLenUnicode = json!([warning]).to_string().parse().unwrap();
        result.attr("warnings").unwrap().write_scalar(&text).unwrap();
        result.close().unwrap();
    });

    let mut page = lab.page();
    assert_eq!(page.eval("document.title"), format!("{HOSTILE} – flimgrid"));
    assert_eq!(page.eval("document.querySelector('h1').innerText"), HOSTILE);
    assert_eq!(page.eval("byId('warnings').textContent"), warning);
    assert_eq!(page.eval("document.images.length"), 0);
    page.eval("byId('next').click()");
    let rows = page.table("region-table");
    assert_eq!((&*rows[0][3], &*rows[1][0]), ("tau_mean (ns)", "26"));
    assert_shows(rows[1][3].lines().next().unwrap(), lab.values("regions/tau_mean/mean")[25]);
    page.assert_clean();

    lab.ok(&["report", "r.h5", "--csv", "r.csv", "--tiff", "r.ome.tif"]);
    let mut csv = csv::Reader::from_path(lab.0.path().join("r.csv")).unwrap();
    let column = csv.headers().unwrap().iter().position(|name| name == "tau_mean_sd_ns").unwrap();
    let values: Vec<f32> = csv.records().map(|row| row.unwrap()[column].parse().unwrap()).collect();
    assert_eq!(values, lab.values("regions/tau_mean/sd"));
    let (_, xml) = open_tiff(&lab);
    let xml = roxmltree::Document::parse(&xml).unwrap();
    assert_eq!(xml.descendants().find_map(|node| node.attribute("Name")), Some(HOSTILE));
}

#[test]
fn the_pixel_size_reaches_the_result_the_export_and_the_scale_bar() {
    let lab = Lab::new("in.h5", "12x20", &[]);
    let bar = "(bar => [bar.hidden, bar.textContent, bar.style.width])(document.querySelector('.scale-bar'))";
    assert_eq!(lab.page().eval(bar)[0], true);
    lab.ok(&["convert", "in.h5", "-o", "sized.h5", "--pixel-size", "500nm:0.75"]);
    let fit =
        "fit sized.h5 -o r.h5 --force --backend cpu --tau-short 0.6 --tau-long 2.8 --irf-shift 0";
    let sizes = |more: &[&str]| {
        lab.ok(&[&fit.split(' ').collect::<Vec<_>>(), more].concat());
        lab.ok(&["report", "r.h5", "--tiff", "r.ome.tif", "--force"]);
        let (_, xml) = open_tiff(&lab);
        let xml = roxmltree::Document::parse(&xml).unwrap();
        ["PhysicalSizeX", "PhysicalSizeY"]
            .map(|name| xml.descendants().find_map(|node| node.attribute(name)).unwrap().to_owned())
    };
    assert_eq!(sizes(&["--pixel-size", "2"]), ["2", "2"]);
    assert_eq!(sizes(&[]), ["0.5", "0.75"]);
    fs::remove_file(lab.0.path().join("r.html")).unwrap();
    let mut page = lab.page();
    assert_eq!(page.eval(bar), json!([false, "2 µm", "20%"]));
    page.slide("zoom", 1);
    assert_eq!(page.eval(bar), json!([false, "1 µm", "20%"]));
    page.assert_clean();
    lab.refuses(&["convert", "in.h5", "-o", "x.h5", "--pixel-size", "0,5"], 2, "not a pixel size");
}

#[test]
fn one_histogram_has_a_corner_plot_and_no_maps() {
    let lab = Lab::new("in.h5", "1", &[]);
    let mut page = lab.page();
    assert_eq!(page.eval("[byId('maps').hidden, byId('posterior').hidden]"), json!([true, false]));
    assert_eq!(page.eval("document.querySelectorAll('#posterior image').length"), 3);
    assert_shows(&page.table("estimates")[1][1], lab.values("tau_mean/mean")[0]);
    page.assert_clean();
}

#[test]
fn a_long_stack_with_nothing_fitted_says_what_it_lacks() {
    let lab = Lab::new("in.h5", "1002x1x2", &["--min-photons", "1000000"]);
    let mut page = lab.page();
    let notice = page.eval("byId('omissions').innerText");
    assert!(notice.as_str().unwrap().contains("501 of the 1002 planes along Z"), "{notice}");
    page.slide("plane-Z", 500);
    page.point([0.75, 0.5]);
    assert_eq!(page.eval("byId('position').innerText"), "X 1, Z 1000");
    assert_eq!(page.table("readout")[1][1..], ["–"; 3]);
    let checks = page.table("pixel-checks");
    assert_eq!(checks[0][1], lab.values("photons")[2001].to_string());
    assert_eq!(checks[2][1], "not_fitted");
    page.assert_clean();
}

/// The bits of each page's pixels, and the description, found by following the tags as any reader does.
fn open_tiff(lab: &Lab) -> (Vec<Vec<u32>>, String) {
    let bytes = fs::read(lab.0.path().join("r.ome.tif")).unwrap();
    let number =
        |at: usize, size| bytes[at..][..size].iter().rfold(0, |n, &b| n << 8 | usize::from(b));
    assert!(bytes.starts_with(b"II*\0"));
    let (mut pages, mut description, mut at) = (Vec::new(), String::new(), number(4, 4));
    while at != 0 {
        let end = at + 2 + 12 * number(at, 2);
        let entry = |at| (number(at, 2), (number(at + 4, 4), number(at + 8, 4)));
        let tags: HashMap<_, _> = (at + 2..end).step_by(12).map(entry).collect();
        assert_eq!([256, 257, 258, 259, 339].map(|tag| tags[&tag].1), [20, 12, 32, 1, 3]);
        if let Some(&(length, start)) = tags.get(&270) {
            description = String::from_utf8(bytes[start..][..length - 1].to_vec()).unwrap();
        }
        let (start, length) = (tags[&273].1, tags[&279].1);
        pages.push((start..start + length).step_by(4).map(|at| number(at, 4) as u32).collect());
        at = number(end, 4);
    }
    (pages, description)
}

#[test]
fn the_tiff_holds_every_map_exactly() {
    let lab = Lab::new("in.h5", "2x3x12x20", &["--min-photons", "500"]);
    lab.ok(&["report", "r.h5", "--tiff", "r.ome.tif"]);
    let (pages, xml) = open_tiff(&lab);
    let xml = roxmltree::Document::parse(&xml).unwrap();
    let pixels = xml.descendants().find(|node| node.has_tag_name("Pixels")).unwrap();
    let layout = ["DimensionOrder", "SizeT", "SizeZ", "SizeC", "SizeY", "SizeX"];
    assert_eq!(
        layout.map(|name| pixels.attribute(name).unwrap()),
        ["XYCZT", "2", "3", "33", "12", "20"]
    );
    let names: Vec<_> = pixels.children().filter_map(|node| node.attribute("Name")).collect();
    assert_eq!(names[..2], ["photons", "tau_mean mean (ns)"]);
    let bits = |values: &[f32]| values.iter().map(|value| value.to_bits()).collect::<Vec<_>>();
    for (channel, name) in names.iter().enumerate() {
        let expected = lab.values(&name.trim_end_matches(" (ns)").replace(' ', "/"));
        for (plane, expected) in expected.chunks(12 * 20).enumerate() {
            assert_eq!(
                pages[plane * names.len() + channel],
                bits(expected),
                "{name}, plane {plane}"
            );
        }
    }
    assert_eq!(pages.len(), 2 * 3 * 33);
}

#[test]
fn exports_come_alone_and_replace_nothing_unasked() {
    let lab = Lab::new("in.h5", "20", &[]);
    lab.ok(&["report", "r.h5", "--png", "figures"]);
    for name in ["decay", "photons", "flags", "tau_mean_weighted", "a_short_mean", "a_short_sd"] {
        let file = File::open(lab.0.path().join(format!("figures/{name}.png"))).unwrap();
        assert!(png::Decoder::new(BufReader::new(file)).read_info().unwrap().info().width > 1000);
    }
    lab.refuses(&["report", "r.h5", "-o", "r.html", "--png", "figures"], 1, "--force");
    lab.refuses(&["report", "r.h5", "-o", "r.h5", "--force"], 1, "never overwritten");
    lab.refuses(&["report", "r.h5", "--tiff", "in.h5", "--force"], 1, "never overwritten");
    lab.refuses(&["report", "r.h5", "-o", "x", "--tiff", "./x"], 2, "two outputs");
    lab.refuses(&["report", "r.h5", "--csv", "r.csv"], 1, "--labels");
    lab.refuses(&["report", "in.h5"], 1, "not a result");
    let entries = fs::read_dir(lab.0.path()).unwrap().map(|entry| entry.unwrap().file_name());
    let mut names: Vec<_> = entries.collect();
    names.sort();
    assert_eq!(names, ["figures", "in.h5", "labels.h5", "r.h5"]);
}

#[test]
fn an_area_of_the_phasor_plot_lights_its_pixels() {
    let lab = Lab::new("in.h5", "12x20", &["--phasor"]);
    let mut page = lab.page();
    let figure = page.eval("byId('phasor-plot').textContent");
    assert!(figure.as_str().unwrap().contains("tau_short 0.600 ns, tau_long 2.80 ns"), "{figure}");
    let bars = |layer: usize| {
        format!(
            "[...document.querySelectorAll('#histogram g')[{layer}].children].reduce((n, bar) => n + +bar.textContent, 0)"
        )
    };
    let range: [f32; 2] =
        serde_json::from_value(page.eval("facts.viewer.quantities[0].estimate.range")).unwrap();
    let means = lab.values("tau_mean/mean");
    let inside = means.iter().filter(|mean| (range[0]..=range[1]).contains(mean)).count();
    assert!(page.eval(&bars(1)).as_u64().unwrap().abs_diff(inside as u64) <= 1 && inside > 200);

    let colours = "(canvas => Array.from({length: 240}, (_, at) => String(canvas.getContext('2d').getImageData(\
                   (at % 20 + 0.5) / 20 * canvas.width, (Math.floor(at / 20) + 0.5) / 12 * canvas.height, 1, 1).data)))\
                   (document.querySelector('#map-estimate canvas'))";
    let (before, g) = (page.eval(colours), lab.values("phasor/g"));
    page.select([0.45, 0.69], [1.09, -0.09]);
    let after = page.eval(colours);
    for (pixel, &g) in g.iter().enumerate().filter(|(_, g)| (*g - 0.45).abs() > 0.005) {
        assert_eq!(after[pixel] == before[pixel], g > 0.45, "pixel {pixel}");
    }
    assert!((20..220).contains(&g.iter().filter(|&&g| g > 0.45).count()));
    assert!(page.eval(&bars(1)).as_u64() < page.eval(&bars(0)).as_u64());
    page.select([0.2, 0.2], [0.2, 0.2]);
    assert_eq!(page.eval(colours), before);
    page.assert_clean();

    lab.ok(&["report", "r.h5", "--png", "figures", "--tiff", "r.ome.tif"]);
    assert!(
        lab.0.path().join("figures/phasor.png").exists() && open_tiff(&lab).1.contains("phasor s")
    );
}

#[test]
fn the_overview_shows_every_image_and_the_regions_by_condition() {
    let lab = Lab::new("index.h5", "12x20", &[]);
    for (name, f_short) in [(HOSTILE, "0.8"), ("b #1.h5", "0.1")] {
        let pattern = ["--pattern", "gradient", "--f-short", f_short];
        lab.ok(
            &[&["simulate", "-o", name, "--shape", "12x20", "--bins", "64"], &pattern[..]].concat()
        );
    }
    let mut sheet = csv::Writer::from_path(lab.0.path().join("s.csv")).unwrap();
    for row in [
        ["input", HOSTILE, "Condition", "irf"],
        ["index.h5", "1", "control", "estimate"],
        [HOSTILE, "1", HOSTILE, ""],
        ["b #1.h5", "2", "control", ""],
    ] {
        sheet.write_record(row).unwrap();
    }
    drop(sheet);
    let fit = "fit --sheet s.csv -o out --report --labels labels.h5 --tau-short 0.6 --tau-long 2.8 --resume";
    let fit: Vec<&str> = fit.split(' ').collect();
    let path = lab.0.path().join("out/index_overview.html");
    lab.ok(&[&fit[..], &["--shard", "0/2"]].concat());
    assert!(fs::read_to_string(&path).unwrap().contains(r#""result":null"#));
    lab.ok(&fit);

    let mut page = Browser::open(&path);
    let all = |page: &mut Browser, selector: &str, what: &str| {
        page.eval(&format!("[...document.querySelectorAll('{selector}')].map(e => {what})"))
    };
    assert_eq!(all(&mut page, ".group-name", "e.textContent"), json!(["control", HOSTILE]));
    assert_eq!(page.eval("[document.title, document.images.length]"), json!(["out – flimgrid", 0]));
    let links = all(&mut page, ".card h3 a", "decodeURIComponent(e.pathname)");
    let pages = ["index.h5", "b #1.h5", HOSTILE]
        .map(|name| path.with_file_name(name).with_extension("html"));
    assert!(links == json!(pages) && pages.iter().all(|page| page.exists()), "{links}");
    assert_eq!(
        all(&mut page, ".card", "e.innerText.includes('IRF is estimated')"),
        json!([true, false, false])
    );
    assert_eq!(all(&mut page, ".group", "e.querySelectorAll('.point').length"), json!([118, 59]));
    let mut table = csv::Reader::from_path(lab.0.path().join("out/regions.csv")).unwrap();
    let column =
        table.headers().unwrap().iter().position(|name| name == "tau_mean_mean_ns").unwrap();
    let first: f64 = table.records().next().unwrap().unwrap()[column].parse().unwrap();
    let shown = page.eval("document.querySelector('.point').textContent");
    assert!(
        shown
            .as_str()
            .unwrap()
            .starts_with(&format!("index.h5, region 1: {}", (first * 1e3).round() / 1e3)),
        "{shown}"
    );

    // On a scale of its own, each even image would have the same mean colour.
    page.eval("byId('weighted').click()");
    page.settle();
    let green = "e.getContext('2d').getImageData(0, 0, 20, 12).data.reduce((n, x, i) => n + x * (i % 4 == 1), 0) / 240";
    let green = all(&mut page, ".card canvas", green);
    assert!(green[1].as_f64() > Some(120.0) && green[2].as_f64() < Some(40.0), "{green}");
    page.eval("byId('grouping').selectedIndex = 0; byId('grouping').onchange()");
    assert_eq!(page.eval("byId('conditions-title').textContent"), format!("Regions by {HOSTILE}"));
    page.assert_clean();

    fs::write(&path, "my own page").unwrap();
    lab.refuses(&fit, 1, "not the overview");
}
