//! The shader against the host's structs, and on other graphics APIs.

use std::mem::offset_of;

use naga::valid::{Capabilities, ValidationFlags, Validator};
use naga::{Block, Statement};

use super::shader::{Item, Params, source};
use crate::posterior::sum::Goal;

fn module() -> (naga::Module, naga::valid::ModuleInfo) {
    let source = source();
    let module = naga::front::wgsl::parse_str(&source)
        .unwrap_or_else(|error| panic!("{}", error.emit_to_string(&source)));
    let info =
        Validator::new(ValidationFlags::all(), Capabilities::empty()).validate(&module).unwrap();
    (module, info)
}

#[test]
fn structs_agree_with_the_shader() {
    let (module, _) = module();
    let layout = |name: &str| {
        let (_, kind) =
            module.types.iter().find(|(_, kind)| kind.name.as_deref() == Some(name)).unwrap();
        let naga::TypeInner::Struct { members, span } = &kind.inner else {
            panic!("{name} is no struct")
        };
        (
            *span as usize,
            Vec::from_iter(
                members.iter().map(|member| (member.name.clone().unwrap(), member.offset as usize)),
            ),
        )
    };
    macro_rules! fields {
        ($kind:ident at $start:expr; $($field:ident)*) => {
            vec![$((stringify!($field).to_owned(), $start + offset_of!($kind, $field))),*]
        };
    }
    let item = fields!(Item at 0; rows_at lists_at bins_at states_at coefficients_at terms members first_record nonce);
    assert_eq!(layout("Item"), (size_of::<Item>(), item));
    let goal = fields!(Goal at offset_of!(Params, goal); tail doubtful_end doubtful_variance band_doubts widest_band);
    assert_eq!(
        layout("Params"),
        (size_of::<Params>(), [fields!(Params at 0; chunks quantities), goal].concat())
    );
}

/// With `FLIMGRID_SHADERS` set to a folder, it leaves the translations there for other tools.
#[test]
fn the_shader_translates_for_vulkan_metal_and_direct3d() {
    use naga::back::{hlsl, msl, spv};
    let (module, info) = module();
    let vulkan = spv::write_vec(&module, &info, &spv::Options::default(), None).unwrap();
    let options = msl::Options { lang_version: (2, 1), ..Default::default() };
    let (_, metal) = msl::write_string(&module, &info, &options, &Default::default()).unwrap();
    let mut text = String::new();
    let direct3d = hlsl::Writer::new(&mut text, &Default::default(), &Default::default())
        .write(&module, &info, None)
        .unwrap();
    assert!(
        matches!(metal.entry_point_names[..], [Ok(_)])
            && matches!(direct3d.entry_point_names[..], [Ok(_)])
    );
    if let Some(folder) = std::env::var_os("FLIMGRID_SHADERS").map(std::path::PathBuf::from) {
        std::fs::write(folder.join("sum.spv"), bytemuck::cast_slice(&vulkan)).unwrap();
        std::fs::write(folder.join("sum.hlsl"), text).unwrap();
    }
}

/// How many statements of a kind a block holds, at any depth.
fn count(block: &Block, is_wanted: fn(&Statement) -> bool) -> usize {
    let within = |statement: &Statement| match statement {
        Statement::Block(inner) => count(inner, is_wanted),
        Statement::If { accept, reject, .. } => count(accept, is_wanted) + count(reject, is_wanted),
        Statement::Loop { body, continuing, .. } => {
            count(body, is_wanted) + count(continuing, is_wanted)
        }
        Statement::Switch { cases, .. } => {
            cases.iter().map(|case| count(&case.body, is_wanted)).sum()
        }
        other => usize::from(is_wanted(other)),
    };
    block.iter().map(within).sum()
}

/// Direct3D's FXC rejects a barrier that some invocations might miss, and naga does not check for that.
#[test]
fn every_invocation_reaches_every_barrier() {
    let (module, _) = module();
    let barriers =
        |block: &Block| count(block, |statement| matches!(statement, Statement::ControlBarrier(_)));
    assert!(module.functions.iter().all(|(_, function)| barriers(&function.body) == 0));
    let kernel = &module.entry_points[0].function;
    // The only return is the one that naga adds at the end.
    assert!(
        !include_str!("../../../shaders/sum.wgsl")
            .split("fn sum(")
            .nth(1)
            .unwrap()
            .contains("return")
    );

    let (mut loops, mut blocks) = (0, vec![&kernel.body]);
    while let Some(block) = blocks.pop() {
        for statement in block {
            match statement {
                Statement::Block(inner) => blocks.push(inner),
                Statement::Loop { body, .. } if barriers(body) > 0 => {
                    loops += 1;
                    blocks.push(body);
                }
                Statement::If { accept, reject, .. } => {
                    assert_eq!(barriers(accept) + barriers(reject), 0)
                }
                _ => {}
            }
        }
    }
    // The one loop with barriers counts to a uniform, and has no other way out.
    assert_eq!(loops, 1);
    assert!(
        source().contains("chunk < params.chunks; chunk++")
            && !source().contains("break")
            && !source().contains("continue")
    );
}
