//! `*` and `?` in the names of inputs. The shells of Windows leave them to the program.

use std::path::{Path, PathBuf};

use glob::{MatchOptions, Pattern, glob_with};

fn matches(input: &Path) -> Option<Vec<PathBuf>> {
    let text = input.to_str().filter(|text| text.contains(['*', '?']) && !input.exists())?;
    // Brackets are part of many a file's name, so they stand for themselves.
    let piece = |piece: &str| {
        let literal = piece.trim_end_matches(['*', '?']);
        Pattern::escape(literal) + &piece[literal.len()..]
    };
    let pattern: String = text.split_inclusive(['*', '?']).map(piece).collect();
    let options = MatchOptions {
        case_sensitive: !cfg!(windows),
        require_literal_separator: true,
        // As in a shell. This also passes over the `._` files that macOS leaves on shared drives.
        require_literal_leading_dot: true,
    };
    Some(glob_with(&pattern, options).ok()?.flatten().collect())
}

/// A name that matches nothing stays, and fails as a missing file.
pub(crate) fn expand(inputs: &[PathBuf]) -> Vec<PathBuf> {
    let each = |input: &PathBuf| {
        matches(input).filter(|found| !found.is_empty()).unwrap_or_else(|| vec![input.clone()])
    };
    inputs.iter().flat_map(each).collect()
}
