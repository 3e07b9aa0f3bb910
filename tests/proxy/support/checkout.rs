//! The project's own files.

/// The path from the checkout's root, and the text, of each file that matches a glob. Some file must.
#[track_caller]
pub fn project_files(pattern: &str) -> Vec<(String, String)> {
    let root = env!("CARGO_MANIFEST_DIR");
    let paths = glob::glob(&format!("{}/{pattern}", glob::Pattern::escape(root))).unwrap().map(Result::unwrap);
    let files: Vec<_> = paths
        .map(|path| (path.strip_prefix(root).unwrap().display().to_string(), std::fs::read_to_string(path).unwrap()))
        .collect();
    assert!(!files.is_empty(), "no file matches {pattern}");
    files
}
