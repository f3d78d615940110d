//! Rate limits as a part of a device's description.

use serde::{Deserialize, Serialize};

use crate::{Limits, Rate};

/// The limiter counts in nanoseconds.
const LONGEST_REFILL_MS: u64 = u64::MAX / 1_000_000;

/// One of the two buckets of [`Limits`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs, reason = "they are the fields of `Limits`")]
pub enum Bucket {
    Bandwidth,
    Ops,
}

/// A bucket's refill time is too long.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("at most {LONGEST_REFILL_MS}")]
pub struct InvalidLimits(pub Bucket);

impl Rate {
    /// Whether it limits anything.
    pub fn is_limiting(&self) -> bool {
        self.size != 0 && self.refill_time_ms != 0
    }
}

impl Limits {
    /// Checks the refill times.
    pub fn check(&self) -> Result<(), InvalidLimits> {
        for (bucket, rate) in [(Bucket::Bandwidth, self.bandwidth), (Bucket::Ops, self.ops)] {
            if rate.is_some_and(|rate| rate.refill_time_ms > LONGEST_REFILL_MS) {
                return Err(InvalidLimits(bucket));
            }
        }
        Ok(())
    }

    /// Replaces the buckets that `update` has.
    pub fn merge(&mut self, update: Self) {
        self.bandwidth = update.bandwidth.or(self.bandwidth);
        self.ops = update.ops.or(self.ops);
    }

    /// The buckets that limit anything, or `None` if neither does.
    pub fn in_effect(&self) -> Option<Self> {
        let limits = Self {
            bandwidth: self.bandwidth.filter(Rate::is_limiting),
            ops: self.ops.filter(Rate::is_limiting),
        };
        (limits != Self::default()).then_some(limits)
    }
}

/// Limits as snapshots hold them. Null stands for none.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(transparent)]
pub struct SavedLimits(Option<SavedBuckets>);

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct SavedBuckets {
    bandwidth: Option<SavedRate>,
    ops: Option<SavedRate>,
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct SavedRate {
    size: u64,
    one_time_burst: Option<u64>,
    refill_time: u64,
}

impl From<Rate> for SavedRate {
    fn from(rate: Rate) -> Self {
        Self {
            size: rate.size,
            one_time_burst: Some(rate.one_time_burst).filter(|&burst| burst != 0),
            refill_time: rate.refill_time_ms,
        }
    }
}

impl From<SavedRate> for Rate {
    fn from(saved: SavedRate) -> Self {
        Self {
            size: saved.size,
            one_time_burst: saved.one_time_burst.unwrap_or(0),
            refill_time_ms: saved.refill_time,
        }
    }
}

impl From<Limits> for SavedLimits {
    fn from(limits: Limits) -> Self {
        Self(limits.in_effect().map(|limits| SavedBuckets {
            bandwidth: limits.bandwidth.map(SavedRate::from),
            ops: limits.ops.map(SavedRate::from),
        }))
    }
}

impl From<SavedLimits> for Limits {
    fn from(saved: SavedLimits) -> Self {
        let buckets = saved.0.unwrap_or_default();
        Self {
            bandwidth: buckets.bandwidth.map(Rate::from),
            ops: buckets.ops.map(Rate::from),
        }
    }
}
