//! Picks an image of a layout or an archive by what follows the colon in `PATH:TAG`.

use std::collections::BTreeSet;

use crate::error::LayoutError;
use crate::reference::Reference;

pub(super) struct Candidate<T> {
    /// Tags, or whole names such as `docker.io/library/python:3`.
    pub names: Vec<String>,
    /// The same for those that are the same image.
    pub identity: String,
    pub image: T,
}

/// Whether `wanted` is the tag of `name`, or another way to write it.
fn is_short_for(wanted: &str, name: &str) -> bool {
    // Podman puts this before the names of what it builds.
    let parse = |name: &str| Reference::parse(name.strip_prefix("localhost/").unwrap_or(name)).ok();
    let Some((_, tag)) = name.rsplit_once(':') else {
        return false;
    };
    tag == wanted || parse(name).is_some_and(|name| Some(name) == parse(wanted))
}

fn are_one_image<T>(candidates: &[Candidate<T>]) -> bool {
    let mut pairs = candidates.windows(2);
    pairs.all(|pair| pair[0].identity == pair[1].identity)
}

/// The images with the wanted name, which may be one for each platform. Without a name, that is the
/// only one that there is, or else `latest`.
pub(super) fn select<T>(
    mut candidates: Vec<Candidate<T>>,
    wanted: Option<&str>,
) -> Result<Vec<T>, LayoutError> {
    let names = candidates.iter().flat_map(|candidate| &candidate.names);
    let names: BTreeSet<String> = names.cloned().collect();
    let has_choice = names.len() > 1 && !are_one_image(&candidates);
    if let Some(wanted) = wanted.or(has_choice.then_some("latest")) {
        let mut matching = names.clone();
        if names.contains(wanted) {
            matching.retain(|name| name == wanted);
        } else {
            matching.retain(|name| is_short_for(wanted, name));
        }
        candidates.retain(|candidate| candidate.names.iter().any(|name| matching.contains(name)));

        let wanted = wanted.into();
        if candidates.is_empty() {
            let tags = names.into_iter().collect();
            return Err(LayoutError::NoTag { wanted, tags });
        }
        if matching.len() > 1 && !are_one_image(&candidates) {
            let names = matching.into_iter().collect();
            return Err(LayoutError::AmbiguousTag { wanted, names });
        }
    }
    let images = candidates.into_iter().map(|candidate| candidate.image);
    Ok(images.collect())
}

/// For a format that has no names.
pub(super) fn refuse(wanted: Option<&str>) -> Result<(), LayoutError> {
    select::<()>(Vec::new(), wanted).map(drop)
}
