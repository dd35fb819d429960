//! Batches, configuration files, `--resume` and `--shard`, through the command.

use std::collections::BTreeMap;
use std::fs;
use std::path::PathBuf;
use std::process::{Command, Stdio};

const PROGRAM: &str = env!("CARGO_BIN_EXE_flimgrid");
const MODEL: &str = "--tau-short 0.6 --tau-long 2.8 --backend cpu";

/// A folder to work in.
struct Lab(tempfile::TempDir);

impl Lab {
    /// With a different image under each name, and `labels.npy` with two regions.
    fn with(inputs: &str) -> Self {
        let lab = Self(tempfile::tempdir().unwrap());
        for (seed, name) in inputs.split_whitespace().enumerate() {
            lab.simulate(name, &format!("--seed {seed}"));
        }
        lab.labels(7);
        lab
    }

    fn simulate(&self, name: &str, flags: &str) {
        fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        self.run(0, &format!("simulate -o {name} --force --shape 4x5 --bins 64 {flags}"));
    }

    fn labels(&self, split: usize) {
        let header = "{'descr': '|u1', 'fortran_order': False, 'shape': (4, 5)}";
        let mut bytes =
            [b"\x93NUMPY\x01\x00\x76\x00", format!("{header:<117}\n").as_bytes()].concat();
        bytes.extend((0..20).map(|pixel| 1 + u8::from(pixel >= split)));
        self.write("labels.npy", bytes);
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn write(&self, name: &str, bytes: impl AsRef<[u8]>) {
        fs::write(self.path(name), bytes).unwrap();
    }

    fn read(&self, name: &str) -> Vec<u8> {
        fs::read(self.path(name)).unwrap()
    }

    fn command(&self, line: &str) -> Command {
        let mut command = Command::new(PROGRAM);
        command.args(line.split_whitespace()).current_dir(self.0.path());
        command
    }

    /// Standard output, then standard error.
    #[track_caller]
    fn run(&self, status: i32, line: &str) -> String {
        let output = self.command(line).output().unwrap();
        let text = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
        assert_eq!(output.status.code(), Some(status), "{line}\n{text}");
        text
    }

    #[track_caller]
    fn fit(&self, status: i32, line: &str, words: &str) -> String {
        let text = self.run(status, &format!("fit {line} {MODEL}"));
        assert!(text.contains(words), "`{words}` is not in:\n{text}");
        text
    }

    /// The files of a folder that are not hidden.
    fn files(&self, folder: &str) -> BTreeMap<String, Vec<u8>> {
        let names = fs::read_dir(self.path(folder)).into_iter().flatten();
        let names = names.map(|entry| entry.unwrap().file_name().into_string().unwrap());
        let file = |name: String| (name.clone(), self.read(&format!("{folder}/{name}")));
        names.filter(|name| !name.starts_with('.')).map(file).collect()
    }

    fn names(&self, folder: &str) -> String {
        self.files(folder).into_keys().collect::<Vec<_>>().join(" ")
    }

    fn means(&self, name: &str) -> Vec<u32> {
        let dataset = hdf5::File::open(self.path(name)).unwrap().dataset("f_short/mean").unwrap();
        dataset.read_raw::<f32>().unwrap().into_iter().map(f32::to_bits).collect()
    }

    /// The first column of the table's rows.
    fn tabled(&self, folder: &str) -> String {
        let text = String::from_utf8(self.read(&format!("{folder}/regions.csv"))).unwrap();
        text.lines().skip(1).filter_map(|row| row.split(',').next()).collect::<Vec<_>>().join(" ")
    }
}

#[test]
fn a_bad_file_is_reported_and_the_rest_go_on() {
    let lab = Lab::with("x/a.h5 y/a.h5 b.h5 b.hdf5");
    lab.write("bad.h5", &lab.read("b.h5")[..3000]);
    let line = "x/a.h5 bad.h5 gone.h5 y/a.h5 b.h5 ./b.h5 b.hdf5 -o new/out --labels labels.npy";
    let text = lab.fit(1, line, "4 fitted, 0 skipped, 2 failed");
    assert!(text.contains("error: bad.h5: ") && text.contains("error: gone.h5: "), "{text}");
    assert_eq!(lab.names("new/out"), "b_h5.h5 b_hdf5.h5 regions.csv x_a.h5 y_a.h5");
    assert_eq!(lab.tabled("new/out"), "b.h5 b.h5 b.hdf5 b.hdf5 x/a.h5 x/a.h5 y/a.h5 y/a.h5");
    lab.fit(0, "y/a.h5 -o alone.h5", "alone.h5");
    assert_eq!(lab.means("new/out/y_a.h5"), lab.means("alone.h5"));
}

#[test]
fn one_input_goes_into_a_folder_too() {
    let lab = Lab::with("a.h5 b.h5");
    lab.fit(0, "a.h5 -o out/", "1 fitted");
    lab.fit(0, "b.h5 -o out", "1 fitted");
    lab.fit(1, "b.h5 -o out", "--force");
    assert_eq!(lab.names("out"), "a.h5 b.h5");
}

#[test]
fn wrong_usage_stops_at_once_and_touches_nothing() {
    let lab = Lab::with("a.h5 b.h5 out/b.h5");
    let before = (lab.read("a.h5"), lab.files("out"));
    lab.fit(2, "a.h5 b.h5", "--output");
    lab.fit(2, "a.h5 b.h5 -o result.h5", "need a folder");
    lab.fit(2, "a.h5 b.h5 -o . --force", "also an input");
    lab.fit(2, "a.h5 b.h5 -o out --force --irf out/b.h5", "also an input");
    lab.fit(1, "a.h5 b.h5 -o out --irf gone.h5", "gone.h5: no such file");
    for shard in ["2/2", "0/0", "1", "a/b"] {
        lab.fit(2, &format!("a.h5 b.h5 -o out --shard {shard}"), "--shard");
    }
    let text = lab.fit(2, "a.h5 b.h5 -o out --bin-width 3bin", "--bin-width");
    assert_eq!(text.matches("error:").count(), 1);
    assert!((lab.read("a.h5"), lab.files("out")) == before);
}

#[test]
fn flags_that_suit_other_inputs_fail_only_the_odd_one() {
    let lab = Lab::with("a.h5 c.h5");
    lab.run(0, "simulate -o b.h5 --shape 70x70 --bins 16 --photons 10");
    let line = "a.h5 b.h5 c.h5 -o out --joint --resume";
    lab.fit(1, line, "2 fitted, 0 skipped, 1 failed");
    lab.fit(1, line, "0 fitted, 2 skipped, 1 failed");
}

#[test]
fn resume_follows_contents_and_settings() {
    let lab = Lab::with("a.h5 b.h5 irf.h5");
    let resume = |more: &str, words: &str| {
        lab.fit(0, &format!("a.h5 b.h5 -o out --resume --labels labels.npy {more}"), words);
        assert_eq!(lab.tabled("out"), "a.h5 a.h5 b.h5 b.h5");
    };
    resume("--irf irf.h5", "2 fitted, 0 skipped");
    lab.write("a.h5", lab.read("a.h5"));
    lab.write("copy.h5", lab.read("irf.h5"));
    resume("--irf copy.h5 --threads 1", "0 fitted, 2 skipped");

    let changed = fs::metadata(lab.path("b.h5")).unwrap().modified().unwrap();
    lab.simulate("b.h5", "--seed 9");
    fs::File::options().write(true).open(lab.path("b.h5")).unwrap().set_modified(changed).unwrap();
    resume("--irf irf.h5", "1 fitted, 1 skipped");
    lab.simulate("irf.h5", "--irf-center 1.1");
    resume("--irf irf.h5", "2 fitted");
    lab.labels(8);
    resume("--irf irf.h5", "2 fitted");
    resume("--irf irf.h5 --interval 0.68", "2 fitted");
}

#[test]
fn resume_redoes_what_a_release_corrects() {
    let lab = Lab::with("a.h5");
    lab.fit(0, "a.h5 -o out/", "1 fitted");
    let good = lab.read("out/a.h5");
    // The version is edited in place, since an open HDF5 file would be inherited by other tests' children.
    let version = env!("CARGO_PKG_VERSION").as_bytes();
    let at = good.windows(version.len()).position(|bytes| bytes == version).unwrap();
    for (other, words) in [("0.1.0", "corrects"), ("0.1.1", "corrects"), ("1.0.0", "1 skipped")] {
        let mut bytes = good.clone();
        bytes[at..at + other.len()].copy_from_slice(other.as_bytes());
        lab.write("out/a.h5", bytes);
        lab.fit(0, "a.h5 -o out --resume", words);
        assert_eq!(lab.read("out/a.h5") == good, words == "corrects");
    }
}

#[test]
fn resume_redoes_a_damaged_result_and_spares_other_files() {
    let lab = Lab::with("a.h5 other/a.h5");
    lab.fit(0, "a.h5 -o out/", "1 fitted");
    let good = lab.read("out/a.h5");
    for length in [0, 100, 4200, good.len() / 2, good.len() - 1] {
        lab.write("out/a.h5", &good[..length]);
        lab.fit(0, "a.h5 -o out --resume", "damaged");
        assert!(lab.read("out/a.h5") == good);
    }
    lab.fit(1, "other/a.h5 -o out --resume", "another input");
    for foreign in [b"notes".to_vec(), lab.read("a.h5"), lab.read("a.h5")[..5000].to_vec()] {
        lab.write("out/a.h5", &foreign);
        lab.fit(1, "a.h5 -o out --resume", "--force");
        assert!(lab.read("out/a.h5") == foreign);
    }
    lab.fit(0, "a.h5 -o out --resume --force", "1 fitted");
    lab.fit(0, "a.h5 -o out/a.h5 --resume", "up to date");
    lab.write("out/regions.csv", "my own table");
    lab.fit(1, "a.h5 -o out --resume --labels labels.npy", "regions.csv: this is not");
}

#[test]
fn shards_together_equal_the_whole() {
    let inputs = "x/a.h5 y/a.h5 b.h5 c.h5 d.h5";
    let lab = Lab::with(inputs);
    lab.fit(0, &format!("{inputs} -o out --labels labels.npy"), "5 fitted");
    let whole = lab.files("out");
    for count in [3, 7] {
        fs::remove_dir_all(lab.path("out")).unwrap();
        let start = |index: usize| {
            let mut order: Vec<_> = inputs.split(' ').collect();
            order.rotate_left(index % 5);
            let order = order.join(" ");
            let line = format!(
                "fit {order} -o out --labels labels.npy {MODEL} -q --shard {index}/{count}"
            );
            lab.command(&line).stdout(Stdio::null()).spawn().unwrap()
        };
        let shards: Vec<_> = (0..count).map(start).collect();
        assert!(shards.into_iter().all(|mut shard| shard.wait().unwrap().success()));
        assert!(lab.files("out") == whole, "{}", lab.names("out"));
    }
}

#[test]
fn a_kill_loses_no_finished_result() {
    let lab = Lab::with("a.h5 c.h5");
    lab.run(0, "simulate -o b.h5 --shape 400x400 --bins 64 --photons 100");
    let line = "a.h5 b.h5 c.h5 -o out --resume --threads 1";
    let mut child =
        lab.command(&format!("fit {line} {MODEL} -q")).stdout(Stdio::null()).spawn().unwrap();
    let is_half_written = |entry: std::io::Result<fs::DirEntry>| {
        entry.is_ok_and(|entry| {
            entry.file_name().to_string_lossy().ends_with(".part")
                && entry.metadata().is_ok_and(|metadata| metadata.len() > 0)
        })
    };
    while !(lab.path("out/a.h5").exists()
        && fs::read_dir(lab.path("out")).unwrap().any(is_half_written))
    {
        assert!(child.try_wait().unwrap().is_none(), "the batch ended before it could be killed");
        std::thread::sleep(std::time::Duration::from_millis(1));
    }
    child.kill().unwrap();
    child.wait().unwrap();
    assert_eq!(lab.names("out"), "a.h5");
    let finished = lab.read("out/a.h5");
    lab.fit(0, line, "2 fitted, 1 skipped, 0 failed");
    assert!(lab.read("out/a.h5") == finished);
}

/// Runs a batch whose second result does not fit, then checks what it left in `out`.
#[cfg(unix)]
fn check_full_disk(shell: &[&str], script: &str, cause: &str) {
    let lab = Lab::with("a.h5 c.h5");
    lab.run(0, "simulate -o b.h5 --shape 150x150 --bins 64 --photons 100");
    let script = script.replace("FIT", &format!("\"$0\" fit a.h5 b.h5 c.h5 -q {MODEL}"));
    let mut command = Command::new(shell[0]);
    command.args(&shell[1..]).args([&script, PROGRAM]).current_dir(lab.path(""));
    let output = command.output().unwrap();
    let errors = String::from_utf8_lossy(&output.stderr);
    assert_eq!((output.status.code(), errors.lines().count()), (Some(1), 1), "{errors}");
    assert!(errors.contains("/b.h5: cannot be written") && errors.contains(cause), "{errors}");
    assert_eq!(lab.names("out"), "a.h5 c.h5");
    assert_eq!(fs::read_dir(lab.path("out")).unwrap().count(), 2);
    lab.fit(0, "a.h5 b.h5 c.h5 -o out --resume", "1 fitted, 2 skipped, 0 failed");
}

#[test]
#[cfg(unix)]
fn a_limit_on_file_size_loses_no_finished_result() {
    check_full_disk(&["sh", "-c"], "trap '' XFSZ; ulimit -f 600; FIT -o out", "too large");
}

#[test]
#[cfg(target_os = "linux")]
#[ignore = "needs the right to mount a tmpfs in a user namespace"]
fn a_full_disk_loses_no_finished_result() {
    let script = "mkdir disk && mount -t tmpfs -o size=500k none disk || exit 9
                  FIT -o disk; status=$?; cp -r disk out; exit $status";
    check_full_disk(&["unshare", "-rm", "sh", "-c"], script, "No space left");
}

#[test]
fn the_settings_of_a_result_repeat_it_from_anywhere() {
    let lab = Lab::with("a.h5 elsewhere/irf.h5");
    let cases = [
        "--irf elsewhere/irf.h5:/irf --mask labels.npy --exclude 3:4 --exclude 5:6 --bin 1",
        "--irf estimate --tau-long 2:4 --rebin-time 2",
        "--method mcmc --seed 18446744073709551615 --period 80MHz",
    ];
    for flags in cases {
        lab.run(0, &format!("fit a.h5 -o first.h5 --force --backend cpu {flags}"));
        lab.write("elsewhere/run.toml", lab.run(0, "info first.h5 --toml"));
        lab.run(0, "fit a.h5 -o second.h5 --force --config elsewhere/run.toml");
        assert_eq!(lab.means("first.h5"), lab.means("second.h5"), "{flags}");
    }
    assert!(lab.run(1, "info a.h5 --toml").contains("not a result"));
}

#[test]
fn the_command_line_wins_over_a_configuration() {
    let lab = Lab::with("a.h5 setup/irf.h5");
    let text = "\u{feff}irf = 'irf.h5'\r\noutput = 'out/'\r\nresume = true\r\nquiet = true\r\ntau = [1, 4]\r\n\
                min-photons = 5\r\ninterval = 0.5\r\nexclude = [[3, 4]]\r\n";
    lab.write("setup/run.toml", text);
    let said = lab.fit(0, "a.h5 --config setup/run.toml --interval 0.9", "1 fitted");
    assert!(!said.contains("Window"), "{said}");
    let flags = "--irf setup/irf.h5 --min-photons 5 --interval 0.9 --exclude 3:4";
    lab.fit(0, &format!("a.h5 -o setup/out --resume {flags}"), "1 skipped");
}

#[test]
fn a_fault_in_a_configuration_names_the_file_and_the_key() {
    let lab = Lab::with("");
    let faults = [
        ("tau_shrot = 1", "tau_shrot"),
        ("tau_long = nan", "tau_long"),
        ("marginals = 'yes'", "marginals"),
        ("shard = '3/3'", "shard"),
        ("min-photons = 1\nmin_photons = 2", "twice"),
        ("bin = 1\nwindow = 1:2", "line 2 (`window"),
    ];
    for (text, words) in faults {
        lab.write("run.toml", text);
        assert!(lab.fit(2, "a.h5 -o out.h5 --config run.toml", words).contains("run.toml: "));
    }
    lab.fit(1, "a.h5 -o out.h5 --config gone.toml", "gone.toml: no such file");
}

#[test]
fn completions_know_the_flags() {
    let lab = Lab::with("");
    for shell in ["bash", "zsh", "fish", "powershell", "elvish"] {
        assert!(lab.run(0, &format!("completions {shell}")).contains("tau-short"), "{shell}");
    }
}

/// The table's rows, cut to their first cells.
fn table(lab: &Lab, columns: usize) -> Vec<String> {
    let mut reader = csv::ReaderBuilder::new();
    let reader = reader.has_headers(false).from_path(lab.path("out/regions.csv")).unwrap();
    let row = |row: csv::StringRecord| row.iter().take(columns).collect::<Vec<_>>().join("|");
    reader.into_records().map(Result::unwrap).map(row).collect()
}

/// Labels whose first region has so many pixels.
fn own_labels(lab: &Lab, name: &str, pixels: usize) {
    lab.labels(pixels);
    fs::create_dir_all(lab.path(name).parent().unwrap()).unwrap();
    fs::rename(lab.path("labels.npy"), lab.path(name)).unwrap();
}

#[test]
fn a_pattern_gives_each_input_its_own_file() {
    let lab = Lab::with("x/a.h5 y/a.h5");
    own_labels(&lab, "x/a_masks.npy", 3);
    let line = "?/*.h5 -o out --resume --labels {stem}_masks.npy";
    lab.fit(1, line, "y/a_masks.npy: no such file");
    assert!(!lab.path("out").exists());
    own_labels(&lab, "y/a_masks.npy", 20);
    lab.fit(0, line, "2 fitted");
    assert_eq!(
        table(&lab, 4)[1..],
        ["x/a.h5|x_a.h5|1|3", "x/a.h5|x_a.h5|2|17", "y/a.h5|y_a.h5|1|20"]
    );
    own_labels(&lab, "y/a_masks.npy", 5);
    lab.fit(0, line, "1 fitted, 1 skipped");

    fs::create_dir(lab.path("settings")).unwrap();
    lab.write("settings/s.toml", "labels = '{stem}_masks.npy'");
    lab.fit(0, "x/a.h5 y/a.h5 -o out --resume --config settings/s.toml", "2 skipped");
    own_labels(&lab, "a_masks.npy", 9);
    lab.fit(1, line, "could be a_masks.npy or x/a_masks.npy");
    lab.fit(0, "x/a.h5 y/a.h5 -o out --resume --labels {dir}/{stem}_masks.npy", "2 skipped");
    lab.fit(0, "x/a.h5 -o one.h5 --mask ./{stem}_masks.npy", "fitted 20 of 20");
    lab.fit(1, "x/a.h5 -o two.h5 --mask {base}.npy", "a pattern may hold {stem}");
}

#[test]
fn a_sheet_gives_files_and_columns_however_it_was_saved() {
    let lab = Lab::with("e/raw/a.h5 e/raw/b.h5");
    lab.simulate("e/irf.h5", "--irf-center 1.1");
    own_labels(&lab, "e/cells/b.npy", 20);
    lab.labels(7);
    let clean = "input,irf,labels,condition,label\nraw/b.h5,irf.h5,cells/{stem}.npy,\"5 µM, 1–2 h\",GFP\nraw/a.h5,,,=1+1,\n";
    let excel = "sep=;\r\nExperiment 3;;;;;\r\n\r\n File ;IRF file;Labels;condition;label;\r\n\
                 raw\\b.h5;irf.h5; cells\\b.npy ;5 µM, 1–2 h;GFP;\r\n;;;;;\r\nraw\\a.h5;NA;;=1+1\r\n";
    let utf16 = format!("\u{feff}{}", excel.replace(';', "\t"));
    let sheets = [
        clean.into(),
        format!("\u{feff}{}", clean.replace(",\"", ", \"")).into_bytes(),
        encoding_rs::WINDOWS_1252.encode(excel).0.into_owned(),
        utf16.encode_utf16().flat_map(u16::to_le_bytes).collect(),
    ];
    for (index, sheet) in sheets.iter().enumerate() {
        lab.write("e/samples.csv", sheet);
        let words = if index == 0 { "2 fitted" } else { "2 skipped" };
        lab.fit(0, "--sheet e/samples.csv -o out --resume --labels labels.npy", words);
        let want = [
            "input|result|condition|sheet_label|label|pixels",
            "e/raw/b.h5|b.h5|5 µM, 1–2 h|GFP|1|20",
            "e/raw/a.h5|a.h5|'=1+1||1|7",
            "e/raw/a.h5|a.h5|'=1+1||2|13",
        ];
        assert_eq!(table(&lab, 6), want);
    }
    lab.fit(0, "e/raw/b.h5 --irf e/irf.h5 -o alone.h5", "alone.h5");
    assert_eq!(lab.means("out/b.h5"), lab.means("alone.h5"));

    lab.write("names.csv", "file,day\na,1\nb.h5,2\nc.h5,3\n");
    lab.fit(0, "e/raw/*.h5 --sheet names.csv -o out --resume --labels labels.npy", "1 skipped");
    assert_eq!(table(&lab, 3)[2..4], ["e/raw/a.h5|a.h5|1", "e/raw/b.h5|b.h5|2"]);
    lab.fit(1, "alone.h5 --sheet names.csv -o out", "no row names alone.h5");
}

#[test]
fn the_whole_sheet_is_checked_before_anything_is_fitted() {
    let lab = Lab::with("a.h5 b.h5 c.h5");
    lab.run(0, "simulate -o wide.h5 --shape 4x6 --bins 64");
    lab.write("bad.txt", "no curve");
    for (sheet, faults) in [
        (
            "input,mask\na.h5,\n\ngone.h5,\nb.h5,gone.png\n./a.h5,",
            &["line 4: gone.h5: no such", "line 5: gone.png", "line 6: ./a.h5 is on line 2"][..],
        ),
        (
            "input,labels,irf\na.h5,,\nwide.h5,labels.npy,\nc.h5,,bad.txt",
            &["line 3: labels.npy", "shape", "line 4: bad.txt"],
        ),
        ("input,condition\na.h5,5 mM, fed", &["line 2 has 3 cells"]),
        ("input,condition\na.h5,\"fed\nb.h5,starved", &["line 2: a quote"]),
        ("input,condition\n,fed", &["line 2 names no input"]),
        ("input,mask,Masks\na.h5,,", &["mean the same"]),
        ("a.h5,fed", &["no column is headed `input`"]),
        ("input,condition\n", &["no rows"]),
        ("PK\x03\x04", &["save the sheet as CSV"]),
    ] {
        lab.write("s.csv", sheet);
        let text = lab.fit(1, "--sheet s.csv -o out", "error: s.csv: ");
        assert!(faults.iter().all(|fault| text.contains(fault)), "{text}");
        assert!(!lab.path("out").exists());
    }
    lab.write("regions.csv", "input,labels\na.h5,labels.npy");
    lab.fit(2, "--sheet regions.csv -o . --force", "also an input");
}
