//! The shaders against the host's structs, other graphics APIs and their CPU twins.

use std::mem::offset_of;

use naga::valid::{Capabilities, ValidationFlags, Validator};

use super::device::SOURCES;
use super::params::*;
use crate::lanes::LANES;
use crate::posterior::Scale;
use crate::posterior::{Axis, Summary};

fn module(source: &str) -> (naga::Module, naga::valid::ModuleInfo) {
    let module = naga::front::wgsl::parse_str(source).unwrap();
    let info =
        Validator::new(ValidationFlags::all(), Capabilities::empty()).validate(&module).unwrap();
    (module, info)
}

#[test]
fn structs_and_constants_agree_with_the_shaders() {
    let (module, _) = module(SOURCES[1]);
    let layout = |name: &str| {
        let (_, kind) =
            module.types.iter().find(|(_, kind)| kind.name.as_deref() == Some(name)).unwrap();
        let naga::TypeInner::Struct { members, span } = &kind.inner else {
            panic!("{name} is no struct")
        };
        (
            *span as usize,
            members
                .iter()
                .map(|member| (member.name.clone().unwrap(), member.offset as usize))
                .collect::<Vec<_>>(),
        )
    };
    macro_rules! check {
        ($kind:ident: $($field:ident)*) => {
            let fields = vec![$((stringify!($field).to_owned(), offset_of!($kind, $field))),*];
            assert_eq!(layout(stringify!($kind)), (size_of::<$kind>(), fields));
        };
    }
    check!(Axis: low high density first_row);
    check!(Scale: low high step tail reach least_points slot caution);
    check!(Params: axes scales generator has_short background_low background_length signal_low log_volume
        quantities parameters marginals quads row_quads widths_at projection_at projects fractions_at fractions
        lifetimes_at count_bytes bin_quads pixels counts_at list_at listed first_listed first_point points blocks
        block_points partials_at taps careful);
    assert_eq!(
        ["Quad", "Pixel", "Search"].map(|name| layout(name).0),
        [QUAD_BYTES, PIXEL_BYTES, SEARCH_BYTES]
    );

    let constant = |name: &str| {
        let (_, constant) = module
            .constants
            .iter()
            .find(|(_, constant)| constant.name.as_deref() == Some(name))
            .unwrap();
        let naga::Expression::Literal(naga::Literal::U32(value)) =
            module.global_expressions[constant.init]
        else {
            panic!("{name} is no u32")
        };
        value as usize
    };
    use crate::posterior::{BINS, lattice::*};
    let expected = [
        ("HEAD_WORDS", size_of::<Head>() / 4),
        ("SUMMARY_WORDS", size_of::<Summary>() / 4),
        ("MASS", PARTIAL_FIELDS - BINS),
        ("DISPATCH_WIDTH", DISPATCH_WIDTH),
        ("TEAM", super::device::TEAM),
        ("LANES", LANES),
        ("BINS", BINS),
        ("POINTS_PER_NODE", POINTS_PER_NODE),
        ("OUTER_KNOTS", OUTER_KNOTS),
        ("INNER_KNOTS", INNER_KNOTS),
        ("MAX_ROUNDS", MAX_ROUNDS),
    ];
    assert_eq!(expected.map(|(name, _)| (name, constant(name))), expected);
}

#[test]
fn shaders_translate_for_vulkan_metal_and_direct3d() {
    use naga::back::{hlsl, msl, spv};
    for source in SOURCES {
        let (module, info) = module(source);
        assert!(
            spv::write_vec(&module, &info, &spv::Options::default(), None).unwrap().len() > 1000
        );
        let options = msl::Options { lang_version: (2, 1), ..Default::default() };
        let (_, metal) = msl::write_string(&module, &info, &options, &Default::default()).unwrap();
        let mut text = String::new();
        let direct3d = hlsl::Writer::new(&mut text, &Default::default(), &Default::default())
            .write(&module, &info, None)
            .unwrap();
        for names in [
            metal.entry_point_names.iter().map(Result::is_ok).collect::<Vec<_>>(),
            direct3d.entry_point_names.iter().map(Result::is_ok).collect(),
        ] {
            assert_eq!(names, [true; 14]);
        }
    }
}
