//! Running the program in a folder of its own, and reading what it writes.

use std::path::PathBuf;
use std::process::{Command, Output};

use hdf5::types::VarLenUnicode;
use ndarray::{ArrayD, ArrayViewD};

pub use crate::children::{spawn, spawn_piped, without_children};

/// Mean, sd, lower and upper, in exact standard deviations.
pub const CONTRACT: [(&str, f64); 4] =
    [("mean", 0.1), ("sd", 0.1), ("lower", 0.25), ("upper", 0.25)];

pub const UNRESOLVED: u8 = 2;
pub const AT_RANGE_EDGE: u8 = 4;
pub const POOR_FIT: u8 = 8;

/// Flags that leave nothing of a default simulation to calibrate.
pub const KNOWN: &str =
    "--irf-shift 0 --irf-background 0 --irf-interpolation smooth --window 0bin:256bin";
pub const FIXED: &str = "--tau-short 0.6 --tau-long 2.8";
pub const FREE: &str = "--tau-short 0.1:1.5 --tau-long 1.5:5";

/// A module of tests that run `$test` on each backend named.
macro_rules! on_backends {
    ($(#[$attribute:meta])* $test:ident: cpu, gpu) => {
        on_backends!(@ $(#[$attribute])* $test {});
    };
    ($(#[$attribute:meta])* $test:ident: cpu, gpu, reference) => {
        on_backends!(@ $(#[$attribute])* $test {
            #[test]
            $(#[$attribute])*
            fn reference() { super::$test("reference") }
        });
    };
    (@ $(#[$attribute:meta])* $test:ident { $($more:item)* }) => {
        mod $test {
            #[test]
            $(#[$attribute])*
            fn cpu() { super::$test("cpu") }

            #[test]
            $(#[$attribute])*
            #[cfg_attr(skip_gpu, ignore = "FLIMGRID_SKIP_GPU is set")]
            fn gpu() { super::$test("gpu") }

            $($more)*
        }
    };
}
pub(crate) use on_backends;

/// A file of the project's own, under `tests/data`.
pub fn fixture(name: &str) -> PathBuf {
    PathBuf::from(env!("CARGO_MANIFEST_DIR")).join("tests/data").join(name)
}

/// A measurement that belongs to others, under `FLIMGRID_DATA`.
pub fn data(name: &str) -> PathBuf {
    PathBuf::from(std::env::var_os("FLIMGRID_DATA").expect("FLIMGRID_DATA is set")).join(name)
}

/// An HDF5 file that is opened for each read, so that no handle leaks into another test's child process.
pub struct H5(pub PathBuf);

impl H5 {
    fn with<T>(&self, read: impl FnOnce(&hdf5::File) -> hdf5::Result<T>) -> T {
        without_children(|| read(&hdf5::File::open(&self.0)?)).unwrap()
    }

    pub fn array(&self, path: &str) -> ArrayD<f64> {
        self.with(|file| file.dataset(path)?.read_dyn())
    }

    pub fn values(&self, path: &str) -> Vec<f64> {
        self.array(path).into_iter().collect()
    }

    pub fn one(&self, path: &str) -> f64 {
        let values = self.values(path);
        assert_eq!(values.len(), 1, "{path}");
        values[0]
    }

    pub fn has(&self, path: &str) -> bool {
        self.with(|file| Ok(file.link_exists(path)))
    }

    pub fn text(&self, name: &str) -> String {
        self.with(|file| Ok(file.attr(name)?.read_scalar::<VarLenUnicode>()?.to_string()))
    }

    pub fn json(&self, name: &str) -> serde_json::Value {
        serde_json::from_str(&self.text(name)).unwrap()
    }

    pub fn setting(&self, name: &str) -> f64 {
        self.json("settings")[name].as_f64().unwrap()
    }

    pub fn warnings(&self) -> Vec<String> {
        serde_json::from_value(self.json("warnings")).unwrap()
    }

    /// Those that hold none of these words.
    pub fn warnings_but(&self, words: &[&str]) -> Vec<String> {
        let is_other = |warning: &String| !words.iter().any(|word| warning.contains(word));
        self.warnings().into_iter().filter(is_other).collect()
    }

    /// One warning must hold all of these words.
    #[track_caller]
    pub fn assert_warns(&self, words: &[&str]) {
        let warnings = self.warnings();
        let says_all = |warning: &String| words.iter().all(|word| warning.contains(word));
        assert!(warnings.iter().any(says_all), "no {words:?} in {warnings:?}");
    }

    /// The pooled decay's posterior must lie within three standard deviations of `truth`.
    #[track_caller]
    pub fn assert_pooled(&self, quantity: &str, truth: f64) {
        let [mean, sd] = ["mean", "sd"].map(|name| self.one(&format!("pooled/{quantity}/{name}")));
        assert_near(mean, truth, 3.0 * sd);
    }

    /// The bin width and the period.
    pub fn times(&self) -> [f64; 2] {
        ["bin_width_ns", "period_ns"]
            .map(|name| self.with(|file| file.dataset("counts")?.attr(name)?.read_scalar()))
    }

    /// The groups under `group` that hold a posterior.
    pub fn quantities(&self, group: &str) -> Vec<String> {
        let mut names = self.with(|file| file.group(group)?.member_names());
        names.retain(|name| {
            self.with(|file| Ok(file.dataset(&format!("{group}/{name}/sd")).is_ok()))
        });
        assert!(!names.is_empty());
        names
    }

    pub fn flagged(&self, flag: u8) -> usize {
        self.values("flags").iter().filter(|&&flags| flags as u8 & flag != 0).count()
    }

    /// The largest difference from the posteriors under `group` of `exact`, as a share of the contract's
    /// tolerance. This result may hold several copies of the exact one's pixels.
    pub fn error(&self, exact: &Self, group: &str) -> (f64, String) {
        let mut worst = (0.0, String::new());
        for quantity in exact.quantities(group) {
            let sd = exact.values(&format!("{group}/{quantity}/sd"));
            for (summary, tolerance) in CONTRACT {
                let path = format!("{quantity}/{summary}");
                let want = exact.values(&format!("{group}/{path}"));
                for (pixel, got) in self.values(&path).into_iter().enumerate() {
                    let at = pixel % sd.len();
                    let error = (got - want[at]).abs() / sd[at] / tolerance;
                    if error > worst.0 || got.is_nan() != want[at].is_nan() {
                        worst = (
                            if error.is_nan() { f64::INFINITY } else { error },
                            format!("{path} of pixel {pixel}"),
                        );
                    }
                }
            }
        }
        worst
    }

    #[track_caller]
    pub fn assert_agrees(&self, other: &Self) {
        let (error, place) = self.error(other, "/");
        assert!(error <= 1.0, "{error} of the tolerance in {place}");
    }
}

pub struct Folder(tempfile::TempDir);

impl Folder {
    pub fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn names(&self) -> Vec<String> {
        let entries = std::fs::read_dir(self.0.path()).unwrap();
        let mut names: Vec<_> =
            entries.map(|entry| entry.unwrap().file_name().into_string().unwrap()).collect();
        names.sort();
        names
    }

    /// `args` is split at spaces. A word that starts with `@` names a file of the reference data,
    /// and one that starts with `%` a file of `tests/data/cases`.
    pub fn start(&self, args: &str, environment: &[(&str, &str)]) -> std::process::Child {
        let word = |word: &str| match word.strip_prefix('%') {
            Some(name) => fixture("cases").join(name),
            None => word.strip_prefix('@').map_or(word.into(), data),
        };
        spawn_piped(
            Command::new(env!("CARGO_BIN_EXE_flimgrid"))
                .current_dir(self.0.path())
                .args(args.split_whitespace().map(word))
                .envs(environment.iter().copied()),
        )
    }

    pub fn try_run(&self, args: &str) -> Output {
        self.start(args, &[]).wait_with_output().unwrap()
    }

    /// Standard output and standard error of a run that must succeed.
    #[track_caller]
    pub fn run(&self, args: &str) -> (String, String) {
        let output = self.try_run(args);
        let [out, err] =
            [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
        assert!(output.status.success(), "flimgrid {args}\n{out}{err}");
        (out, err)
    }

    /// The exit status of a run that must fail with one error that holds `words`, and leave no file.
    #[track_caller]
    pub fn refuse(&self, args: &str, words: &[&str]) -> i32 {
        let before = self.names();
        let output = self.try_run(args);
        let text = String::from_utf8(output.stderr).unwrap();
        assert!(!output.status.success(), "{args}: {text}");
        assert!(words.iter().all(|word| text.contains(word)), "{args}: {text}");
        assert!(
            text.matches("error:").count() == 1
                && !text.contains("HDF5-DIAG")
                && !text.contains("panicked"),
            "{args}: {text}"
        );
        assert_eq!(self.names(), before, "{args}");
        output.status.code().unwrap()
    }

    #[track_caller]
    pub fn simulate(&self, name: &str, args: &str) -> H5 {
        self.run(&format!("simulate -o {name} --force {args}"));
        H5(self.path(name))
    }

    /// On the CPU unless `args` names a backend.
    #[track_caller]
    pub fn fit(&self, args: &str) -> H5 {
        let name = format!("result{}.h5", self.names().len());
        self.run(&format!(
            "fit -o {name} {args} {}",
            if args.contains("--backend") { "" } else { "--backend cpu" }
        ));
        H5(self.path(&name))
    }

    /// Writes datasets of `f64`, with the native attributes on `counts` if `native` gives axes and times.
    pub fn write(
        &self,
        name: &str,
        datasets: &[(&str, ArrayViewD<'_, f64>)],
        native: Option<(&str, [f64; 2])>,
    ) -> H5 {
        without_children(|| {
            let file = hdf5::File::create(self.path(name)).unwrap();
            for (name, values) in datasets {
                file.new_dataset_builder()
                    .with_data(&values.as_standard_layout())
                    .create(*name)
                    .unwrap();
            }
            if let Some((axes, times)) = native {
                let counts = file.dataset("counts").unwrap();
                let axes: VarLenUnicode = axes.parse().unwrap();
                counts
                    .new_attr::<VarLenUnicode>()
                    .create("axes")
                    .unwrap()
                    .write_scalar(&axes)
                    .unwrap();
                for (name, time) in ["bin_width_ns", "period_ns"]
                    .into_iter()
                    .zip(times)
                    .filter(|(_, time)| *time > 0.0)
                {
                    counts.new_attr::<f64>().create(name).unwrap().write_scalar(&time).unwrap();
                }
            }
        });
        H5(self.path(name))
    }

    /// Other histograms, with the time base, IRF and DNL of `like`.
    pub fn write_like(&self, name: &str, like: &H5, counts: &ArrayD<f64>) -> H5 {
        let curves: Vec<_> = ["irf", "dnl"]
            .into_iter()
            .filter(|name| like.has(name))
            .map(|name| (name, like.array(name)))
            .collect();
        let datasets: Vec<_> = curves
            .iter()
            .map(|(name, curve)| (*name, curve.view()))
            .chain([("counts", counts.view())])
            .collect();
        self.write(name, &datasets, Some((&"TZYXH"[5 - counts.ndim()..], like.times())))
    }
}

pub fn mean(values: &[f64]) -> f64 {
    values.iter().sum::<f64>() / values.len() as f64
}

/// Slope and offset, by least squares.
pub fn regress(x: &[f64], y: &[f64]) -> (f64, f64) {
    let (x_mean, y_mean) = (mean(x), mean(y));
    let covariance: f64 = x.iter().zip(y).map(|(x, y)| (x - x_mean) * (y - y_mean)).sum();
    let slope = covariance / x.iter().map(|x| (x - x_mean).powi(2)).sum::<f64>();
    (slope, y_mean - slope * x_mean)
}

#[track_caller]
pub fn assert_near(got: f64, want: f64, tolerance: f64) {
    assert!((got - want).abs() <= tolerance, "{got} is not {want} ± {tolerance}");
}
