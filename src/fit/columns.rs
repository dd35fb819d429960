//! The datasets that a result holds for each pixel or region, and a tile's values in them.

use super::analyser::Tile;
use super::totals;
use crate::io::result::Values;
use crate::io::result::write::Field;
use crate::model::Quantity;
use crate::parallel;
use crate::posterior::marginals::Frame;
use crate::posterior::{BINS, Detail, Flag, Method, Problem, Summary};

/// The scales along a marginal's bins, its edges, and the second axis of a joint marginal.
pub(crate) const MARGINAL_SCALES: [(&str, usize); 3] =
    [("bin", BINS), ("edge", BINS + 1), ("bin_2", BINS)];

enum Content {
    Photons,
    Flags,
    PValue,
    LogBayesFactor,
    PriorGain,
    /// A quantity's place among those that vary, and which of its numbers.
    Summary(usize, usize),
    Total(usize, usize),
    Convergence(usize, usize),
    Edges(usize),
    /// The place and the length of a marginal among a pixel's details.
    Detail(usize, usize),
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
            columns.extend(summaries.zip((0..).map(|summary| Content::Summary(index, summary))));
            if let Method::Mcmc { .. } = problem.method {
                columns.push((field("r_hat", "split R-hat", "1"), Content::Convergence(index, 0)));
                columns.push((
                    field("ess", "effective sample size", "1"),
                    Content::Convergence(index, 1),
                ));
            }
            if problem.detail >= Detail::Marginals {
                let marginal = field("marginal", "probability in each bin", "1").along(&["bin"]);
                columns.push((marginal, Content::Detail(index * BINS, BINS)));
                let edges =
                    field("marginal_edges", "edges of the bins", quantity.unit()).along(&["edge"]);
                columns.push((edges, Content::Edges(index)));
            }
        }
        let pairs = problem.pairs();
        for (index, pair) in pairs.iter().enumerate() {
            let [first, second] = pair.map(Quantity::name);
            let meaning =
                format!("probability in each bin of {first} (rows) and {second} (columns)");
            let field = Field::new(format!("joint/{first}/{second}"), meaning, "1")
                .along(&["bin", "bin_2"]);
            columns.push((
                field,
                Content::Detail((quantities.len() + index * BINS) * BINS, BINS * BINS),
            ));
        }
        let (fields, contents) = columns.into_iter().unzip();
        Self { fields, contents }
    }

    /// Adds the summaries that carry the calibration's uncertainty.
    pub(crate) fn add_totals(&mut self, problem: &Problem) {
        for (index, quantity) in problem.model.prior.quantities().into_iter().enumerate() {
            let own = summary_fields(quantity, problem.interval);
            for (which, (name, own)) in totals::NAMES.iter().zip(&own[2..]).enumerate() {
                let meaning = format!("{}, with the calibration's uncertainty", own.description);
                self.fields.push(Field::new(
                    format!("{}/{name}", quantity.name()),
                    meaning,
                    own.unit,
                ));
                self.contents.push(Content::Total(index, which));
            }
        }
    }

    /// Adds what a learned prior gives besides the summaries.
    pub(crate) fn add_gain(&mut self, problem: &Problem) {
        let name = problem.model.prior.leading().name();
        let meaning = format!(
            "gain from the prior: variance of {name} under the uniform prior, over that under the learned one"
        );
        self.fields.push(Field::new("prior_gain", meaning, "1"));
        self.contents.push(Content::PriorGain);
    }

    pub(crate) fn fill(&self, problem: &Problem, tile: &Tile, threads: usize) -> Vec<Values> {
        // NaN for the pixels that were not fitted, and for each other what `fill` makes of its position.
        fn spread(tile: &Tile, width: usize, fill: impl Fn(usize, &mut [f32])) -> Values {
            let mut values = vec![f32::NAN; tile.photons.len() * width];
            for (position, member) in tile.members.iter().enumerate() {
                fill(position, &mut values[member * width..][..width]);
            }
            Values::F32(values)
        }
        let (fits, mut summaries) = (&tile.fits, summary_maps(problem, tile, threads));
        let column = |content: &Content| match *content {
            Content::Photons => Values::F64(tile.photons.clone()),
            Content::Flags => Values::U8(tile.flags.clone()),
            Content::PValue => spread(tile, 1, |at, out| out[0] = tile.p_values[at]),
            Content::LogBayesFactor => {
                spread(tile, 1, |at, out| out[0] = tile.log_bayes_factors[at])
            }
            Content::PriorGain => spread(tile, 1, |at, out| out[0] = tile.gains[at]),
            Content::Summary(q, which) => Values::F32(std::mem::take(&mut summaries[q][which])),
            Content::Total(q, which) => spread(tile, 1, |at, out| {
                out[0] = tile.totals[at * fits.quantities.len() + q][which]
            }),
            Content::Convergence(q, which) => spread(tile, 1, |at, out| {
                out[0] = fits.convergence[at * fits.quantities.len() + q][which]
            }),
            Content::Edges(q) => spread(tile, BINS + 1, |at, out| {
                let frame = Frame::new(problem, fits.quantities[q], &fits.summaries(at)[q]);
                (0u8..)
                    .zip(out)
                    .for_each(|(edge, out)| *out = frame.left + f32::from(edge) * frame.bin_width);
            }),
            Content::Detail(first, length) => spread(tile, length, |at, out| {
                out.copy_from_slice(&fits.details(at)[first..][..length])
            }),
        };
        self.contents.iter().map(column).collect()
    }
}

/// The pixels whose maps are filled together. Their summaries lie scattered, and stay in the cache meanwhile.
const PIECE: usize = 1024;

/// By quantity: the maps of its five summaries.
fn summary_maps(problem: &Problem, tile: &Tile, threads: usize) -> Vec<[Vec<f32>; 5]> {
    let (quantities, pixels) = (problem.model.prior.quantities().len(), tile.photons.len());
    let mut maps =
        parallel::map(threads, 0..quantities, |_| Summary::NAMES.map(|_| vec![f32::NAN; pixels]));
    let mut chunks = Vec::from_iter(maps.iter_mut().flatten().map(|map| map.chunks_mut(PIECE)));
    let pieces = (0..pixels)
        .step_by(PIECE)
        .map(|first| (first, Vec::from_iter(chunks.iter_mut().filter_map(Iterator::next))));
    parallel::map(threads, pieces, |(first, mut piece)| {
        let [start, end] = [first, first + PIECE]
            .map(|pixel| tile.members.partition_point(|&member| member < pixel));
        let rows = Vec::from_iter((start..end).map(|position| tile.fits.summaries(position)));
        for (q, maps) in piece.as_chunks_mut::<5>().0.iter_mut().enumerate() {
            for (row, member) in rows.iter().zip(&tile.members[start..]) {
                maps.iter_mut()
                    .zip(row[q].values())
                    .for_each(|(map, &value)| map[member - first] = value);
            }
        }
    });
    maps
}
