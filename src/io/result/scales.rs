//! HDF5 dimension scales. They are a convention of attributes, which the `hdf5` crate does not wrap.

use std::ffi::CString;

use hdf5::types::VarLenArray;
use hdf5::{Dataset, Dataspace, Datatype, File, H5Type, ObjectReference1};
use hdf5_sys::h5a::{H5Aclose, H5Acreate2, H5Awrite};
use hdf5_sys::h5p::H5P_DEFAULT;
use hdf5_sys::h5t::{H5T_str_t, H5Tset_strpad};

#[derive(H5Type, Clone, Copy)]
#[repr(C)]
struct Attachment {
    dataset: ObjectReference1,
    dimension: u32,
}

/// The library accepts a scale only if these strings are null-terminated; the crate pads them instead.
#[allow(unsafe_code)]
fn write_terminated(dataset: &Dataset, name: &str, value: &str) -> hdf5::Result<()> {
    let terminate = |text: &str| CString::new(text).map_err(|error| error.to_string());
    let (name, value) = (terminate(name)?, terminate(value)?);
    let kind = Datatype::from_descriptor(&hdf5::types::TypeDescriptor::FixedAscii(
        value.count_bytes() + 1,
    ))?;
    let space = Dataspace::try_new(())?;
    // SAFETY: the handles are open for the whole call, `value` is as long as the type says, and the
    // library's lock is held.
    let failed = hdf5::sync::sync(|| unsafe {
        H5Tset_strpad(kind.id(), H5T_str_t::H5T_STR_NULLTERM) < 0 || {
            let id = H5Acreate2(
                dataset.id(),
                name.as_ptr(),
                kind.id(),
                space.id(),
                H5P_DEFAULT,
                H5P_DEFAULT,
            );
            id < 0 || H5Awrite(id, kind.id(), value.as_ptr().cast()).min(H5Aclose(id)) < 0
        }
    });
    if failed { Err("a dimension scale cannot be marked".into()) } else { Ok(()) }
}

/// Ties each dataset, by path, to the scales of its axes.
pub(super) fn attach(file: &File, datasets: &[(String, Vec<String>)]) -> hdf5::Result<()> {
    let mut users = std::collections::BTreeMap::<&str, Vec<Attachment>>::new();
    for (path, scales) in datasets.iter().filter(|(_, scales)| !scales.is_empty()) {
        let mut lists = Vec::new();
        for (dimension, scale) in (0..).zip(scales) {
            let attachments = users.entry(scale).or_default();
            if scale != path {
                let dataset = file.reference(path)?;
                attachments.push(Attachment { dataset, dimension });
                lists.push(VarLenArray::from_slice(&[file.reference::<ObjectReference1>(scale)?]));
            }
        }
        if !lists.is_empty() {
            file.dataset(path)?.new_attr_builder().with_data(&lists).create("DIMENSION_LIST")?;
        }
    }
    for (path, attachments) in users {
        let scale = file.dataset(path)?;
        write_terminated(&scale, "CLASS", "DIMENSION_SCALE")?;
        write_terminated(&scale, "NAME", path.rsplit('/').next().unwrap_or(path))?;
        if !attachments.is_empty() {
            scale.new_attr_builder().with_data(&attachments).create("REFERENCE_LIST")?;
        }
    }
    Ok(())
}
