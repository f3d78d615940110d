//! Paths in archives and images. They are bytes, and mean nothing on the host.

/// The names in a path, of which `..` may be one.
pub(crate) fn components(path: &[u8]) -> impl DoubleEndedIterator<Item = &[u8]> {
    path.split(|&byte| byte == b'/')
        .filter(|name| !matches!(*name, b"" | b"."))
}

/// The shortest path to the same place, judged by its text alone. It is relative, and the root's is
/// empty. The root is its own parent.
pub(crate) fn clean(path: &[u8]) -> Vec<u8> {
    let mut names = Vec::new();
    for name in components(path) {
        if name == b".." {
            names.pop();
        } else {
            names.push(name);
        }
    }
    names.join(&b'/')
}

/// A [clean] path's directory and last name.
pub(crate) fn split(path: &[u8]) -> (&[u8], &[u8]) {
    let last_slash = path.iter().rposition(|&byte| byte == b'/');
    path.split_at(last_slash.map_or(0, |slash| slash + 1))
}
