use super::*;
use crate::io::labels::LabelImage;
use crate::io::read_labels;

fn read(name: &str) -> LabelImage {
    read_labels(&fixture(name).display().to_string()).unwrap()
}

fn labels() -> Vec<i64> {
    (0..15).map(|pixel| pixel % 4).collect()
}

#[test]
fn labels_keep_their_values_and_masks_their_outline() {
    let inside = |values: &[i64]| values.iter().map(|&value| value != 0).collect::<Vec<_>>();
    let mut counted = [0, 0];
    for entry in fixture("labels").read_dir().unwrap() {
        let name = entry.unwrap().file_name().into_string().unwrap();
        let image = read(&format!("labels/{name}"));
        if name.starts_with("labels") {
            assert_eq!((image.shape, image.values), (vec![3, 5], labels()), "{name}");
            counted[0] += 1;
        } else if name.starts_with("mask") {
            assert_eq!(image.rounded, name == "mask_float.tif");
            assert_eq!(
                (image.shape, inside(&image.values)),
                (vec![3, 5], inside(&labels())),
                "{name}"
            );
            counted[1] += 1;
        }
    }
    assert_eq!(counted, [7, 8]);
}

#[test]
fn each_colour_is_a_label() {
    assert_eq!(read("labels/mask_rgba.png").values[..4], [0, 0xff_0000, 0xff, 0xff_ffff]);
}

#[test]
fn stacks_and_matlab_masks_keep_their_orientation() {
    let stack = read("labels/stack.tif");
    assert_eq!((stack.shape, stack.values), (vec![2, 3, 5], labels().repeat(2)));
    let matlab = read("hdf5/matlab.mat");
    assert_eq!((matlab.shape, matlab.values), (vec![3, 5], labels()));
}

#[test]
fn other_files_are_refused() {
    assert_refused(
        read_labels(&fixture("ptu/image.ptu").display().to_string()),
        &["image.ptu", "TIFF, PNG"],
    );
    assert_refused(
        read_labels(&format!("{}:/absent", fixture("hdf5/matlab.mat").display())),
        &["no dataset /absent", "/mask [5, 3]"],
    );
}
