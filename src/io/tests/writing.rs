use std::fs;

use super::*;
use crate::counts::Counts;
use crate::error::Error;
use crate::io::memory::InMemory;
use crate::io::native::{CountType, NativeWriter, Overrides, convert};
use crate::io::output::PendingFile;
use crate::io::source::Curve;

fn converted(source: &mut dyn Source, overrides: Overrides) -> Box<dyn Source> {
    let file = file_of("");
    convert(source, PendingFile::create(file.path(), true, &[]).unwrap(), overrides, &mut |_| {
        Ok(())
    })
    .unwrap();
    open(file.path(), &Selection::default()).unwrap()
}

#[test]
fn an_output_appears_only_when_committed() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("out.h5");
    fs::write(&path, "old").unwrap();
    let permissions = path.metadata().unwrap().permissions();
    for commit in [false, true] {
        let pending = PendingFile::create(&path, true, &[]).unwrap();
        fs::write(pending.temp_path(), "new").unwrap();
        assert_eq!(fs::read(&path).unwrap(), b"old");
        if commit {
            pending.commit().unwrap();
        }
    }
    assert_eq!(fs::read(&path).unwrap(), b"new");
    assert_eq!(path.metadata().unwrap().permissions(), permissions);
    assert_eq!(folder.path().read_dir().unwrap().count(), 1);
}

#[test]
fn bad_outputs_are_refused_at_once() {
    let folder = tempfile::tempdir().unwrap();
    let at = |name| folder.path().join(name);
    let input = at("input");
    fs::write(&input, "data").unwrap();
    assert_refused(PendingFile::create(&input, false, &[]), &["--force"]);
    assert_refused(PendingFile::create(&input, true, &[&input]), &["also an input"]);
    assert_refused(PendingFile::create(folder.path(), true, &[]), &["is a folder"]);
    assert_refused(PendingFile::create(&at("absent/out.h5"), true, &[]), &["does not exist"]);
    #[cfg(unix)]
    {
        fs::hard_link(&input, at("hard")).unwrap();
        std::os::unix::fs::symlink(&input, at("soft")).unwrap();
        for link in ["hard", "soft"] {
            assert_refused(PendingFile::create(&at(link), true, &[&input]), &["also an input"]);
        }
    }
    let pending = PendingFile::create(&at("raced"), false, &[]).unwrap();
    fs::write(at("raced"), "first").unwrap();
    assert_refused(pending.commit(), &["--force"]);
}

#[test]
fn converting_keeps_counts_and_curves_and_takes_overrides() {
    let mut source = open(&fixture("hdf5/matlab.mat"), &Selection::default()).unwrap();
    let dnl = Curve { values: vec![1.5; 16], ..Curve::default() };
    let mut native = converted(
        source.as_mut(),
        Overrides { bin_width_ns: Some(0.1), dnl: Some(dnl.clone()), ..Overrides::default() },
    );
    assert_eq!(values(native.as_mut()).unwrap(), stack());
    assert_eq!((native.layout().bin_width_ns, native.layout().period_ns), (Some(0.1), None));
    assert_eq!(native.irf().unwrap().unwrap().values, DECAY.map(f64::from));
    assert_eq!(native.dnl().unwrap(), Some(dnl));
}

#[test]
fn converting_drops_axes_of_length_one_and_changes_no_value() {
    for last in [7.0, 70_000.0, 5e9, 0.5, -1.0] {
        let layout =
            Layout { axes: "TYX".into(), shape: vec![1, 2, 1], bins: 2, ..Layout::default() };
        let counts = vec![1.0, 2.0, 3.0, last];
        let mut native = converted(
            &mut InMemory::new(Counts::F64(counts.clone()), layout).unwrap(),
            Overrides::default(),
        );
        assert_eq!(
            (native.layout().axes.as_str(), native.layout().shape.as_slice()),
            ("Y", [2].as_slice())
        );
        assert_eq!(to_f64(&native.read_unchecked(0..2).unwrap()), counts);
        assert_eq!(native.read(0..2).is_err(), last < 0.0);
    }
}

#[test]
fn an_interrupted_conversion_leaves_nothing() {
    let folder = tempfile::tempdir().unwrap();
    let mut source = open(&fixture("ptu/image.ptu"), &Selection::default()).unwrap();
    let output = PendingFile::create(&folder.path().join("out.h5"), false, &[]).unwrap();
    assert_refused(
        convert(source.as_mut(), output, Overrides::default(), &mut |_| Err(Error::Interrupted)),
        &["interrupted"],
    );
    assert_eq!(folder.path().read_dir().unwrap().count(), 0);
}

#[test]
fn the_writer_takes_any_batches_and_refuses_to_clip() {
    let file = file_of("");
    let layout = Layout { axes: "ZYX".into(), shape: vec![1, 3, 5], bins: 16, ..Layout::default() };
    let output = PendingFile::create(file.path(), true, &[]).unwrap();
    let mut writer = NativeWriter::create(output, &layout, CountType::U16, false).unwrap();
    assert_refused(writer.write(&Counts::U32(vec![70_000; 16])), &["does not fit"]);
    for batch in stack().chunks(7 * 16) {
        writer.write(&Counts::F64(batch.to_vec())).unwrap();
    }
    writer.finish().unwrap();
    let (read, values) = load(&file, &Selection::default()).unwrap();
    assert_eq!((read.shape, values), (layout.shape, stack()));
}
