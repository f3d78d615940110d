use std::fs::File;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use vm_memory::{Bytes, GuestAddress};

use super::*;

const HIGH: u64 = 1 << 32;

fn memory() -> Arc<Memory> {
    Memory::new(
        vec![RegionSpec::ram(HIGH, 1 << 20), RegionSpec::ram(0, 4 << 20)],
        3,
    )
    .unwrap()
}

/// RAM that is a private copy of a file.
fn memory_on(file: File, size: u64) -> Arc<Memory> {
    let backing = Backing::File {
        file: Arc::new(file),
        offset: 0,
        shared: false,
    };
    let spec = RegionSpec {
        backing,
        ..RegionSpec::ram(0, size)
    };
    Memory::new(vec![spec], 1).unwrap()
}

#[test]
fn bad_layouts_are_refused() {
    let overlap = vec![RegionSpec::ram(0, 8192), RegionSpec::ram(4096, 4096)];
    for specs in [
        overlap,
        vec![RegionSpec::ram(0, 100)],
        vec![RegionSpec::ram(0, 0)],
        vec![],
    ] {
        assert!(matches!(Memory::new(specs, 1), Err(Error::Layout)));
    }
    assert!(matches!(
        Memory::new(vec![RegionSpec::ram(0, 1 << 62)], 1),
        Err(Error::Map { .. })
    ));
    assert!(matches!(
        Memory::new(vec![RegionSpec::ram(0, 4096)], 33),
        Err(Error::Vcpus(33))
    ));
}

#[test]
fn a_device_write_dirties_and_invalidates_each_page_it_touches() {
    let memory = memory();
    assert!(memory.page(HIGH + 0x2345).unwrap().claim_code(1));
    memory
        .mmap()
        .write_obj(1u64, GuestAddress(HIGH + 0x1ffc))
        .unwrap();
    assert_eq!(
        memory.mailbox(1).take(),
        [Mail::InvalidateCode(HIGH + 0x2000)]
    );
    memory
        .mmap()
        .write_obj(2u64, GuestAddress(HIGH + 0x2000))
        .unwrap();
    assert!(!memory.mailbox(0).has_mail() && !memory.mailbox(1).has_mail());
    assert_eq!(memory.take_dirty()[1], [0b110, 0, 0, 0]);
    assert_eq!(memory.take_dirty()[1], [0; 4]);
    assert_eq!(memory.mailbox(0).take(), [Mail::Everything]);
}

#[test]
fn writers_and_code_exclude_each_other_across_vcpus() {
    let memory = memory();
    let page = memory.page(0x5000).unwrap();
    assert!(page.claim_code(0) && page.claim_code(1));
    assert!(page.claim_write(0));
    assert!(!memory.mailbox(0).has_mail());
    assert_eq!(memory.mailbox(1).take(), [Mail::InvalidateCode(0x5000)]);
    assert!(!page.claim_code(1) && !page.claim_code(1));
    assert_eq!(memory.mailbox(0).take(), [Mail::RevokeWrite(0x5000)]);
    page.release_write(0);
    assert!(page.claim_code(1));
    assert!(!page.claim_write(2));
}

#[test]
fn a_full_mailbox_asks_for_everything() {
    let memory = memory();
    let pages = mailbox::CAPACITY as u64 + 2;
    for page in 0..pages {
        assert!(memory.page(page * PAGE_SIZE).unwrap().claim_code(2));
    }
    memory.discard(0, pages * PAGE_SIZE).unwrap();
    assert_eq!(memory.mailbox(2).take(), [Mail::Everything]);
}

#[test]
fn discarded_pages_of_a_private_file_read_as_zeros() {
    let memory = memory_on(File::open("/proc/self/exe").unwrap(), 1 << 30);
    let read = |address| {
        memory
            .mmap()
            .read_obj::<[u8; 4]>(GuestAddress(address))
            .unwrap()
    };
    assert_eq!(&read(0), b"\x7fELF");
    assert_eq!(read((1 << 30) - 4), [0; 4]);
    memory.discard(0, PAGE_SIZE).unwrap();
    assert_eq!(read(0), [0; 4]);
    assert!(memory.discard(PAGE_SIZE, 1 << 30).is_err());
}

#[test]
fn scattered_discards_in_a_private_file_do_not_use_up_the_hosts_mappings() {
    const DISCARDS: u64 = 3 * map::MAX_REMAPS;
    const SIZE: u64 = 2 * DISCARDS * PAGE_SIZE;
    let file = tempfile::tempfile().unwrap();
    file.set_len(SIZE).unwrap();
    let memory = memory_on(file, SIZE);
    let last = GuestAddress(SIZE - 2 * PAGE_SIZE);
    memory.mmap().write_obj(1u8, last).unwrap();
    for index in 0..DISCARDS {
        memory.discard(2 * index * PAGE_SIZE, PAGE_SIZE).unwrap();
    }
    assert_eq!(memory.mmap().read_obj::<u8>(last).unwrap(), 0);
    let mappings = std::fs::read_to_string("/proc/self/maps")
        .unwrap()
        .lines()
        .count();
    assert!(mappings < 20_000, "{mappings}");
}

/// As `KVM_SET_USER_MEMORY_REGION` recommends.
#[test]
fn regions_of_any_size_start_on_a_large_page_of_the_host() {
    let specs = (1..8)
        .map(|index| RegionSpec::ram(index << 30, index << 20))
        .collect();
    let memory = Memory::new(specs, 1).unwrap();
    for region in memory.regions() {
        assert_eq!(region.host().addr() % (2 << 20), 0);
        memory
            .mmap()
            .write_obj(
                1u8,
                GuestAddress(region.spec().base + region.spec().size - 1),
            )
            .unwrap();
    }
}

#[test]
fn a_cache_is_never_older_than_a_finished_write() {
    const WRITES: u64 = 100_000;
    let memory = memory();
    let finished = AtomicU64::new(0);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            for value in 1..=WRITES {
                memory.mmap().store(value, GuestAddress(0), SeqCst).unwrap();
                finished.store(value, SeqCst);
            }
        });
        let mut cached = None;
        while cached != Some(WRITES) {
            let floor = finished.load(SeqCst);
            if memory.mailbox(0).has_mail() {
                memory.mailbox(0).take();
                cached = None;
            }
            if cached.is_none() {
                assert!(memory.page(0).unwrap().claim_code(0));
                cached = Some(memory.mmap().load(GuestAddress(0), SeqCst).unwrap());
            }
            assert!(cached.unwrap() >= floor);
        }
    });
}
