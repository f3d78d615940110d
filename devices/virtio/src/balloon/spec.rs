//! The balloon's description, and the way from there to its model.

use vmm_memory::PAGE_SIZE;
use vmm_x86::layout::MIB;

pub use super::BalloonStatus;
use super::{Balloon, BalloonOptions};
use crate::Virtio;
use crate::spec::{Kind, OpenError, Report, Site, Update};

/// The balloon's pages in a MiB.
#[allow(clippy::cast_possible_truncation, reason = "it is 256")]
pub const BALLOON_PAGES_PER_MIB: u32 = (MIB / PAGE_SIZE) as u32;
/// The largest balloon whose size in pages fits its 32-bit register.
const MAX_MIB: u32 = u32::MAX / BALLOON_PAGES_PER_MIB;

/// The balloon.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct BalloonSpec {
    /// The memory to take from the guest.
    pub size_mib: u32,
    /// Whether the guest takes memory back rather than run out.
    pub deflate_on_oom: bool,
    /// The seconds between two reports of statistics, or zero for none.
    pub statistics_interval_s: u16,
    /// Whether the host can ask for the guest's free pages.
    pub free_page_hinting: bool,
    /// Whether the guest hands free pages back by itself.
    pub free_page_reporting: bool,
}

/// The balloon is larger than RAM.
#[derive(Debug, thiserror::Error)]
#[error("a balloon of {size_mib} MiB is more than the machine's {most_mib} MiB")]
pub struct BalloonTooLarge {
    size_mib: u32,
    most_mib: u64,
}

fn pages(mib: u32) -> u32 {
    mib.saturating_mul(BALLOON_PAGES_PER_MIB)
}

impl Kind for BalloonSpec {
    type Resource = ();
    type Model = Balloon;
    type Invalid = BalloonTooLarge;
    type Saved = frozen::Balloon;

    const NAME: &'static str = "balloon";
    const DRIVERS: &'static [&'static str] = &["virtio_balloon"];

    fn check(&self, _earlier: &[Self], ram_size: u64) -> Result<(), BalloonTooLarge> {
        let most_mib = (ram_size / MIB).min(MAX_MIB.into());
        if u64::from(self.size_mib) > most_mib {
            let size_mib = self.size_mib;
            return Err(BalloonTooLarge { size_mib, most_mib });
        }
        Ok(())
    }

    fn open(&self) -> Result<(), OpenError> {
        Ok(())
    }

    fn build(&self, _resource: (), _site: &mut Site) -> Result<Balloon, OpenError> {
        Ok(Balloon::new(BalloonOptions {
            target_pages: pages(self.size_mib),
            deflate_on_oom: self.deflate_on_oom,
            statistics_interval_s: self.statistics_interval_s,
            free_page_hinting: self.free_page_hinting,
            free_page_reporting: self.free_page_reporting,
        }))
    }

    fn to_saved(&self) -> frozen::Balloon {
        frozen::Balloon {
            amount_mib: self.size_mib,
            deflate_on_oom: self.deflate_on_oom,
            stats_polling_interval_s: self.statistics_interval_s,
            free_page_hinting: self.free_page_hinting,
            free_page_reporting: self.free_page_reporting,
        }
    }

    fn from_saved(saved: frozen::Balloon) -> Self {
        Self {
            size_mib: saved.amount_mib,
            deflate_on_oom: saved.deflate_on_oom,
            statistics_interval_s: saved.stats_polling_interval_s,
            free_page_hinting: saved.free_page_hinting,
            free_page_reporting: saved.free_page_reporting,
        }
    }
}

/// A change to the balloon.
#[derive(Clone, Copy)]
pub enum BalloonUpdate {
    /// Sets its size, in MiB.
    Size(u32),
    /// Sets the seconds between two reports of statistics.
    StatisticsInterval(u16),
    /// Starts a run of free-page hinting.
    StartHinting {
        /// Whether the guest gets its pages back as soon as it has named them all.
        acknowledge_on_stop: bool,
    },
    /// Ends a run of free-page hinting.
    StopHinting,
}

/// Why the balloon refuses a [`BalloonUpdate`].
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs, reason = "the messages say it")]
pub enum BalloonRefusal {
    #[error("the guest has no driver on the device, or not yet")]
    NoDriver,
    #[error("statistics cannot be switched on or off after boot")]
    StatisticsSwitched,
    #[error("the balloon was set up without free_page_hinting, which cannot change after boot")]
    NoHinting,
}

impl Update for BalloonUpdate {
    type Kind = BalloonSpec;
    type Refusal = BalloonRefusal;

    fn amend(&self, spec: &mut BalloonSpec) -> Result<(), BalloonRefusal> {
        match *self {
            Self::Size(mib) => spec.size_mib = mib,
            Self::StatisticsInterval(seconds) => {
                if (seconds == 0) != (spec.statistics_interval_s == 0) {
                    return Err(BalloonRefusal::StatisticsSwitched);
                }
                spec.statistics_interval_s = seconds;
            }
            Self::StartHinting { .. } | Self::StopHinting => {
                if !spec.free_page_hinting {
                    return Err(BalloonRefusal::NoHinting);
                }
            }
        }
        Ok(())
    }

    fn apply(self, device: &Virtio<Balloon>) -> Result<(), BalloonRefusal> {
        let needs_driver = !matches!(self, Self::StatisticsInterval(_));
        if needs_driver && !device.is_active() {
            return Err(BalloonRefusal::NoDriver);
        }
        match self {
            Self::Size(mib) => device.set_target(pages(mib)),
            Self::StatisticsInterval(seconds) => device.set_statistics_interval(seconds),
            Self::StartHinting {
                acknowledge_on_stop,
            } => device.start_hinting(acknowledge_on_stop),
            Self::StopHinting => device.stop_hinting(),
        }
        Ok(())
    }
}

impl Report for BalloonStatus {
    type Kind = BalloonSpec;

    fn of(model: &Balloon) -> Self {
        model.status()
    }
}

/// The description as snapshots hold it.
mod frozen {
    use serde::{Deserialize, Serialize};

    #[derive(Clone, Serialize, Deserialize)]
    #[serde(deny_unknown_fields)]
    pub struct Balloon {
        pub amount_mib: u32,
        pub deflate_on_oom: bool,
        #[serde(default)]
        pub stats_polling_interval_s: u16,
        #[serde(default)]
        pub free_page_hinting: bool,
        #[serde(default)]
        pub free_page_reporting: bool,
    }
}
