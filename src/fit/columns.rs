//! The datasets that a result holds for each pixel or region, and a tile's values in them.

use super::analyser::Tile;
use crate::io::result::Values;
use crate::io::result::write::Field;
use crate::model::Quantity;
use crate::posterior::{BINS, Detail, Flag, Method, PixelFit, Problem, Summary};

/// The scales along a marginal's bins, its edges, and the second axis of a joint marginal.
pub(crate) const MARGINAL_SCALES: [(&str, usize); 3] =
    [("bin", BINS), ("edge", BINS + 1), ("bin_2", BINS)];

enum Content {
    Photons,
    Flags,
    PValue,
    LogBayesFactor,
    Summary(Quantity, usize),
    Convergence(Quantity, usize),
    Edges(Quantity),
    /// Which of how many in a pixel.
    Marginal(usize, usize),
    Joint(usize, usize),
}

pub(crate) struct Columns {
    pub fields: Vec<Field>,
    contents: Vec<Content>,
}

/// A quantity's five summaries, in the order of [`Summary::NAMES`].
pub(crate) fn summary_fields(quantity: Quantity, interval: f64) -> [Field; 5] {
    let percent = (100.0 * interval) as f32;
    let meanings = [
        "posterior mean".to_owned(),
        "posterior mode".to_owned(),
        "posterior standard deviation".to_owned(),
        format!("lower end of the {percent}% interval"),
        format!("upper end of the {percent}% interval"),
    ];
    std::array::from_fn(|i| {
        let path = format!("{}/{}", quantity.name(), Summary::NAMES[i]);
        Field::new(path, format!("{}, {}", quantity.description(), meanings[i]), quantity.unit())
    })
}

/// The photons, the flags and the p-value.
pub(crate) fn quality_fields() -> [Field; 3] {
    let bits = Flag::ALL.map(|flag| (flag.name(), flag as u8)).into();
    [
        Field::new("photons", "photons in the fitted bins", "1"),
        Field { bits, ..Field::new("flags", "bit mask", "1") },
        Field::new("p_value", "p-value of the deviance", "1"),
    ]
}

impl Columns {
    pub(crate) fn new(problem: &Problem, evidence: bool) -> Self {
        let mut columns: Vec<_> = quality_fields()
            .into_iter()
            .zip([Content::Photons, Content::Flags, Content::PValue])
            .collect();
        if evidence {
            let meaning =
                "natural log of the Bayes factor of two lifetimes against the long one alone";
            columns.push((Field::new("log_bayes_factor", meaning, "1"), Content::LogBayesFactor));
        }
        let quantities = problem.model.prior.quantities();
        for (index, &quantity) in quantities.iter().enumerate() {
            let field = |name: &str, meaning: &str, unit| {
                Field::new(
                    format!("{}/{name}", quantity.name()),
                    format!("{}, {meaning}", quantity.description()),
                    unit,
                )
            };
            let summaries = summary_fields(quantity, problem.interval).into_iter();
            columns.extend(summaries.zip((0..).map(|summary| Content::Summary(quantity, summary))));
            if let Method::Mcmc { .. } = problem.method {
                columns
                    .push((field("r_hat", "split R-hat", "1"), Content::Convergence(quantity, 0)));
                columns.push((
                    field("ess", "effective sample size", "1"),
                    Content::Convergence(quantity, 1),
                ));
            }
            if problem.detail >= Detail::Marginals {
                let marginal = field("marginal", "probability in each bin", "1").along(&["bin"]);
                columns.push((marginal, Content::Marginal(index, quantities.len())));
                let edges =
                    field("marginal_edges", "edges of the bins", quantity.unit()).along(&["edge"]);
                columns.push((edges, Content::Edges(quantity)));
            }
        }
        let pairs = problem.pairs();
        for (index, pair) in pairs.iter().enumerate() {
            let [first, second] = pair.map(Quantity::name);
            let meaning =
                format!("probability in each bin of {first} (rows) and {second} (columns)");
            let field = Field::new(format!("joint/{first}/{second}"), meaning, "1")
                .along(&["bin", "bin_2"]);
            columns.push((field, Content::Joint(index, pairs.len())));
        }
        let (fields, contents) = columns.into_iter().unzip();
        Self { fields, contents }
    }

    pub(crate) fn fill(&self, tile: &Tile) -> Vec<Values> {
        // NaN for the pixels that were not fitted, and `value(position, i)` for the others.
        #[inline(always)]
        fn spread(tile: &Tile, width: usize, value: impl Fn(usize, usize) -> f32) -> Values {
            let mut values = vec![f32::NAN; tile.photons.len() * width];
            for (position, member) in tile.members.iter().enumerate() {
                for (i, out) in values[member * width..][..width].iter_mut().enumerate() {
                    *out = value(position, i);
                }
            }
            Values::F32(values)
        }
        fn of_fits(tile: &Tile, value: impl Fn(&PixelFit) -> f32) -> Values {
            if tile.members.len() == tile.photons.len() {
                return Values::F32(tile.fits.pixels.iter().map(value).collect());
            }
            spread(tile, 1, |at, _| value(&tile.fits.pixels[at]))
        }
        let fits = &tile.fits;
        let column = |content: &Content| match *content {
            Content::Photons => Values::F64(tile.photons.clone()),
            Content::Flags => Values::U8(tile.flags.clone()),
            Content::PValue => spread(tile, 1, |at, _| tile.p_values[at]),
            Content::LogBayesFactor => spread(tile, 1, |at, _| tile.log_bayes_factors[at]),
            Content::Summary(quantity, which) => {
                let slot = quantity.slot();
                of_fits(tile, |fit| fit.summaries[slot].values()[which])
            }
            Content::Convergence(quantity, which) => {
                of_fits(tile, |fit| fit.convergence[quantity.slot()][which])
            }
            Content::Edges(quantity) => spread(tile, BINS + 1, |at, edge| {
                let summary = fits.pixels[at].of(quantity);
                summary.left + edge as f32 * summary.bin_width
            }),
            Content::Marginal(index, count) => {
                spread(tile, BINS, |at, i| fits.marginals[(at * count + index) * BINS + i])
            }
            Content::Joint(index, count) => spread(tile, BINS * BINS, |at, i| {
                fits.joints[(at * count + index) * BINS * BINS + i]
            }),
        };
        self.contents.iter().map(column).collect()
    }
}
