//! The `/prior` group of a result: what was learned on each plane.

use super::planes::{Learning, Planes};
use crate::error::Result;
use crate::io::result::Values;
use crate::io::result::write::{Field, Maps, ResultWriter};
use crate::learned::{PlanePrior, SPATIAL};
use crate::model::Prior;
use crate::model::population::{CLASSES, Coordinates, Population, STATES, class_photons};

pub(super) struct PriorWriter {
    maps: Maps,
    is_spatial: bool,
    coordinates: Coordinates,
    planes: usize,
}

/// The datasets, and one plane's values in them: NaN if it has no prior.
fn columns(
    coordinates: &Coordinates,
    is_spatial: bool,
    prior: Option<&PlanePrior>,
) -> Vec<(Field, Vec<f32>)> {
    let (population, mut columns) = (prior.map(|prior| &prior.learned.population), Vec::new());
    let mut add = |field: Field, length: usize, value: &dyn Fn(&Population, usize) -> f64| {
        columns.push((
            field,
            Vec::from_iter(
                (0..length).map(|i| population.map_or(f32::NAN, |known| value(known, i) as f32)),
            ),
        ));
    };
    let index = format!("index, which is led by {}", coordinates.name(0));
    add(
        Field::new("edges", format!("edges of the states of the {index}"), "1")
            .along(&["prior/state_edge"]),
        STATES + 1,
        &|known, i| known.edges[i],
    );
    add(
        Field::new("probability", "probability of each state", "1").along(&["prior/state"]),
        STATES,
        &|known, i| known.probabilities[i].into(),
    );
    add(Field::new("origin", "index of the pooled decay", "1"), 1, &|known, _| known.origin[0]);
    add(
        Field::new("pixels", "pixels that it was learned from", "1").along(&["prior/brightness"]),
        CLASSES,
        &|_, i| prior.map_or(0, |prior| prior.pixels[i]) as f64,
    );
    for place in 1..coordinates.len() {
        let name = coordinates.name(place);
        let field = |part: &str, meaning: &str| {
            Field::new(format!("{name}_{part}"), format!("{name}, {meaning}"), "1")
        };
        add(
            field("mean", "mean at the origin's index").along(&["prior/brightness"]),
            CLASSES,
            &|known, i| known.classes[i].mean[place],
        );
        add(
            field("sd", "standard deviation about the mean").along(&["prior/brightness"]),
            CLASSES,
            &|known, i| known.classes[i].sd[place],
        );
        add(field("slope", "change of the mean with the index"), 1, &|known, _| known.slope[place]);
        add(field("origin", "of the pooled decay"), 1, &|known, _| known.origin[place]);
        add(field("shear", "factor in the index"), 1, &|known, _| known.shear[place]);
    }
    let spatial = prior.and_then(PlanePrior::spatial);
    for (which, (name, meaning)) in SPATIAL.into_iter().enumerate().filter(|_| is_spatial) {
        columns.push((
            Field::new(name, meaning, "1"),
            vec![spatial.as_ref().map_or(f32::NAN, |numbers| numbers[which])],
        ));
    }
    columns
}

impl PriorWriter {
    pub(super) fn new(
        writer: &mut ResultWriter,
        learning: &Learning,
        prior: &Prior,
        pixels: usize,
    ) -> Result<Self> {
        let indices = |length: usize| Values::I64((0..length as i64).collect());
        let planes = pixels.div_ceil(learning.stretch()) * learning.depth;
        writer.scale(
            Field::new("prior/plane", "planes, counted through the other axes", "1"),
            &indices(planes),
        )?;
        writer.scale(Field::new("prior/state", "index of a state", "1"), &indices(STATES))?;
        writer
            .scale(Field::new("prior/state_edge", "index of an edge", "1"), &indices(STATES + 1))?;
        let photons = Values::F64((0..CLASSES).map(class_photons).collect());
        writer.scale(
            Field::new("prior/brightness", "photons in the middle of a class", "1"),
            &photons,
        )?;
        let (coordinates, is_spatial) = (Coordinates::new(prior), learning.is_spatial);
        let (fields, like): (Vec<_>, Vec<_>) = columns(&coordinates, is_spatial, None)
            .into_iter()
            .map(|(field, values)| (field, Values::F32(values)))
            .unzip();
        Ok(Self {
            maps: writer.maps("prior/", &["prior/plane".into()], &fields, &like)?,
            is_spatial,
            coordinates,
            planes: 0,
        })
    }

    /// Those of the next stretch.
    pub(super) fn write(&mut self, writer: &mut ResultWriter, planes: &Planes) -> Result<()> {
        for prior in &planes.priors {
            let values = columns(&self.coordinates, self.is_spatial, prior.as_ref());
            writer.put(
                &mut self.maps,
                self.planes,
                1,
                values.into_iter().map(|(_, values)| Values::F32(values)).collect(),
            )?;
            self.planes += 1;
        }
        Ok(())
    }
}
