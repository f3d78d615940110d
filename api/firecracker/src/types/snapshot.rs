//! Snapshots.

use std::path::PathBuf;

use super::HugePages;

objects! {
    /// Where to save a paused machine.
    pub struct SnapshotCreateParams {
        /// The file for the state of the processors and devices.
        pub snapshot_path: PathBuf,
        /// The file for the guest's memory.
        pub mem_file_path: PathBuf,
        /// Which pages to save.
        #[serde(default)]
        pub snapshot_type: SnapshotType,
    }

    /// A snapshot to restore. It has exactly one of `mem_backend` and `mem_file_path`.
    pub struct SnapshotLoadParams {
        /// The file with the state of the processors and devices.
        pub snapshot_path: PathBuf,
        /// Where the guest's memory comes from.
        pub mem_backend: Option<MemoryBackend>,
        /// The older way to name a memory file.
        pub mem_file_path: Option<PathBuf>,
        /// Whether to record which pages are written.
        #[serde(default)]
        pub track_dirty_pages: bool,
        /// The older name of `track_dirty_pages`.
        #[serde(default)]
        pub enable_diff_snapshots: bool,
        /// Whether the machine runs at once.
        #[serde(default)]
        pub resume_vm: bool,
        /// Other TAP devices than those of the saved machine.
        #[serde(default)]
        pub network_overrides: Vec<NetworkOverride>,
        /// Another socket than that of the saved machine.
        pub vsock_override: Option<VsockOverride>,
        /// Whether the guest's time jumps ahead by what has passed since the save.
        #[serde(default)]
        pub clock_realtime: bool,
        /// What backs RAM. `2M` needs the `Uffd` back end.
        #[serde(default)]
        pub huge_pages: RestoredHugePages,
    }

    /// A source of the guest's memory.
    pub struct MemoryBackend {
        /// What is at the path.
        pub backend_type: MemoryBackendType,
        /// A memory file, or the Unix socket of a page server.
        pub backend_path: PathBuf,
    }

    /// The TAP device for one network interface.
    pub struct NetworkOverride {
        /// The interface.
        pub iface_id: String,
        /// The TAP device's name.
        pub host_dev_name: String,
    }

    /// The socket for the vsock device.
    pub struct VsockOverride {
        /// Its path.
        pub uds_path: PathBuf,
    }
}

choices! {
    /// All of memory, or the pages written since the last save, the restore or the start.
    #[derive(Default)]
    pub enum SnapshotType {
        #[default]
        Full,
        Diff,
    }

    /// A file that is mapped copy-on-write, or a process that serves faults through userfaultfd.
    pub enum MemoryBackendType { File, Uffd }

    /// What the saved machine had, or a choice as in the machine configuration.
    #[derive(Default)]
    pub enum RestoredHugePages {
        #[default]
        Snapshot,
        None,
        Transparent,
        #[serde(rename = "2M")]
        Hugetlbfs2M,
    }
}

impl RestoredHugePages {
    /// The choice for a machine that was saved with `saved`.
    pub fn resolve(self, saved: HugePages) -> HugePages {
        match self {
            Self::Snapshot => saved,
            Self::None => HugePages::None,
            Self::Transparent => HugePages::Transparent,
            Self::Hugetlbfs2M => HugePages::Hugetlbfs2M,
        }
    }
}
