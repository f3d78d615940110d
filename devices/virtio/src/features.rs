//! Feature bits (2.2).

/// The mask of these feature bits, of those that are offered.
pub fn feature_bits<const N: usize>(features: [(u32, bool); N]) -> u64 {
    features
        .into_iter()
        .map(|(bit, offered)| u64::from(offered) << bit)
        .sum()
}

/// Whether a mask has the feature with this number.
pub fn has_feature(features: u64, bit: u32) -> bool {
    features & (1 << bit) != 0
}
