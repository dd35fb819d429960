//! HDF5 dimension scales. They are a convention of attributes, which the `hdf5` crate does not wrap.

use std::collections::BTreeMap;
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

/// The scales of a file, by path, each with the axes that lie along it.
#[derive(Default)]
pub(super) struct Scales(BTreeMap<String, (ObjectReference1, Vec<Attachment>)>);

impl Scales {
    /// Ties the dataset at `path` to the scales of its axes. A scale names itself.
    pub(super) fn attach(
        &mut self,
        file: &File,
        (dataset, path): (&Dataset, &str),
        scales: &[String],
    ) -> hdf5::Result<()> {
        if scales.is_empty() {
            return Ok(());
        }
        let reference = file.reference(path)?;
        if scales == [path] {
            self.0.insert(path.to_owned(), (reference, Vec::new()));
            write_terminated(dataset, "CLASS", "DIMENSION_SCALE")?;
            return write_terminated(dataset, "NAME", path.rsplit('/').next().unwrap_or(path));
        }
        let mut lists = Vec::new();
        for (dimension, scale) in (0..).zip(scales) {
            let (scale, attachments) = self.0.get_mut(scale).ok_or("a scale is missing")?;
            attachments.push(Attachment { dataset: reference, dimension });
            lists.push(VarLenArray::from_slice(&[*scale]));
        }
        dataset.new_attr_builder().with_data(&lists).create("DIMENSION_LIST").map(drop)
    }

    /// Tells each scale what is tied to it.
    pub(super) fn finish(self, file: &File) -> hdf5::Result<()> {
        for (path, (_, attachments)) in self.0.iter().filter(|(_, (_, tied))| !tied.is_empty()) {
            file.dataset(path)?
                .new_attr_builder()
                .with_data(attachments)
                .create("REFERENCE_LIST")?;
        }
        Ok(())
    }
}
