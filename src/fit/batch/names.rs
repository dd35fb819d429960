//! The names of a batch's results. They depend on the set of inputs alone: not on its order, nor on
//! the shard, nor on what the output folder holds.

use std::collections::HashMap;
use std::path::{Component, Path, PathBuf, absolute};

use twox_hash::XxHash3_128;

/// With a hash and an extension this stays within the 255 bytes that file systems allow.
const MAX_NAME_BYTES: usize = 200;

/// One spelling for all the ways to a file's folder. The file keeps its own name, be it a link.
pub(crate) fn located(path: &Path) -> PathBuf {
    let path = absolute(path).unwrap_or_else(|_| path.to_owned());
    let real = || Some(path.parent()?.canonicalize().ok()?.join(path.file_name()?));
    real().unwrap_or(path)
}

fn stem(path: &Path) -> String {
    path.file_stem().map_or("input".into(), |stem| stem.to_string_lossy().into())
}

/// The positions of equal names. Case is ignored, as on macOS and Windows.
fn clashes(names: &[String]) -> Vec<Vec<usize>> {
    let mut groups = HashMap::<String, Vec<usize>>::new();
    for (index, name) in names.iter().enumerate() {
        groups.entry(name.to_lowercase()).or_default().push(index);
    }
    groups.into_values().filter(|group| group.len() > 1).collect()
}

fn folders(path: &Path) -> Vec<String> {
    let parts = path.parent().into_iter().flat_map(Path::components);
    let named = parts.filter(|part| matches!(part, Component::Normal(_)));
    named.map(|part| part.as_os_str().to_string_lossy().into()).collect()
}

/// A file name for the result of each of these distinct, [`located`] inputs.
pub(super) fn result_names(inputs: &[PathBuf]) -> Vec<String> {
    let mut names: Vec<String> = inputs.iter().map(|input| stem(input)).collect();
    for group in clashes(&names) {
        let paths: Vec<_> = group.iter().map(|&index| folders(&inputs[index])).collect();
        let is_shared =
            |&depth: &usize| paths.iter().all(|path| path.get(depth) == paths[0].get(depth));
        let shared = (0..paths[0].len()).take_while(is_shared).count();
        for (&index, path) in group.iter().zip(&paths) {
            names[index] = [&path[shared..], &names[index..=index]].concat().join("_");
        }
    }
    for index in clashes(&names).concat() {
        if let Some(extension) = inputs[index].extension() {
            names[index] += &format!("_{}", extension.to_string_lossy());
        }
    }
    let mut hashed = vec![false; names.len()];
    loop {
        let long = (0..names.len()).filter(|&index| names[index].len() > MAX_NAME_BYTES);
        let mut unfit: Vec<usize> = long.chain(clashes(&names).concat()).collect();
        unfit.retain(|&index| !std::mem::replace(&mut hashed[index], true));
        if unfit.is_empty() {
            return names.into_iter().map(|name| name + ".h5").collect();
        }
        for index in unfit {
            let (name, path) = (&mut names[index], inputs[index].as_os_str());
            name.truncate(name.floor_char_boundary(MAX_NAME_BYTES));
            *name += &format!("_{:016x}", XxHash3_128::oneshot(path.as_encoded_bytes()) as u64);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn names(paths: &[&str]) -> Vec<String> {
        result_names(&paths.iter().map(PathBuf::from).collect::<Vec<_>>())
    }

    #[test]
    fn adds_only_what_tells_inputs_apart() {
        assert_eq!(
            names(&["/d/1/a.sdt", "/d/2/x/a.sdt", "/d/1/b.sdt", "/d/1/b.ptu", "/d/c.1.sdt"]),
            ["1_a.h5", "2_x_a.h5", "b_sdt.h5", "b_ptu.h5", "c.1.h5"]
        );
    }

    #[test]
    fn never_collides_and_ignores_the_order() {
        let long = format!("/d/{}.sdt", "é".repeat(125));
        let mut paths =
            vec!["/d/1/a.sdt", "/d/2/a.sdt", "/d/1_a.sdt", "/d/B.sdt", "/d/b.sdt", "/", &long];
        let forward = names(&paths);
        assert!(clashes(&forward).is_empty(), "{forward:?}");
        assert!(forward.iter().all(|name| name.len() < 255));
        paths.reverse();
        assert!(names(&paths).iter().eq(forward.iter().rev()));
    }
}
