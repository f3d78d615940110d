//! The entropy device's description, and the way from there to its model.

use super::Entropy;
use crate::Limits;
use crate::spec::{InvalidLimits, Kind, OpenError, Site};

/// The entropy device.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct EntropySpec {
    /// Limits on requests.
    pub limits: Limits,
}

impl Kind for EntropySpec {
    type Resource = ();
    type Model = Entropy;
    type Invalid = InvalidLimits;
    type Saved = frozen::Entropy;

    const NAME: &'static str = "entropy";
    const DRIVERS: &'static [&'static str] = &["virtio_rng"];

    fn check(&self, _earlier: &[Self], _ram_size: u64) -> Result<(), InvalidLimits> {
        self.limits.check()
    }

    fn open(&self) -> Result<(), OpenError> {
        Ok(())
    }

    fn build(&self, _resource: (), _site: &mut Site) -> Result<Entropy, OpenError> {
        Ok(Entropy::new(self.limits))
    }

    fn to_saved(&self) -> frozen::Entropy {
        frozen::Entropy {
            rate_limiter: self.limits.into(),
        }
    }

    fn from_saved(saved: frozen::Entropy) -> Self {
        Self {
            limits: saved.rate_limiter.into(),
        }
    }
}

/// The description as snapshots hold it.
mod frozen {
    use serde::{Deserialize, Serialize};

    use crate::spec::SavedLimits;

    #[derive(Clone, Serialize, Deserialize)]
    #[serde(deny_unknown_fields)]
    pub struct Entropy {
        #[serde(default)]
        pub rate_limiter: SavedLimits,
    }
}
