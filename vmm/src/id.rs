//! An instance's name, which the jailer passes on to its monitor.

pub fn parse(id: &str) -> Result<String, &'static str> {
    let valid = (1..=64).contains(&id.len())
        && id
            .chars()
            .all(|letter| letter.is_alphanumeric() || letter == '-');
    valid
        .then(|| id.into())
        .ok_or("give from 1 to 64 letters, digits and hyphens")
}
