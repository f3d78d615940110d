//! An instance's name, which the jailer passes on to its monitor.

const MAX_LENGTH: usize = 64;

#[derive(Debug, thiserror::Error)]
#[error("give from 1 to {MAX_LENGTH} letters, digits and hyphens")]
pub struct InvalidId;

pub fn parse(id: &str) -> Result<String, InvalidId> {
    let is_allowed = |letter: char| letter.is_alphanumeric() || letter == '-';
    if !(1..=MAX_LENGTH).contains(&id.len()) || !id.chars().all(is_allowed) {
        return Err(InvalidId);
    }
    Ok(id.into())
}
