//! What the caller decides.

/// How to get an image.
pub struct Options<'a> {
    /// The most bytes that its layers may unpack to, and that they may take to download.
    pub max_size: u64,
    /// Whether to ask the registry again what a tag stands for, when that is in the cache.
    pub refresh: bool,
    /// Hears what is being done, and how many of how many bytes are through.
    pub progress: &'a mut dyn FnMut(&str, u64, u64),
}
