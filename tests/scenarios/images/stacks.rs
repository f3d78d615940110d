//! Random layers. They use few names, so that they collide in every way.

use std::collections::BTreeMap;

use fastrand::Rng;
use tar::{Builder, EntryType, Header};

const OPAQUE: &str = ".wh..wh..opq";

/// What a layer has under a name so far.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Taken {
    Directory,
    Whiteout,
    Other,
}

#[derive(Clone)]
struct Member {
    path: String,
    header: Header,
    /// Of a link.
    target: Option<String>,
    records: Vec<(&'static str, Vec<u8>)>,
    contents: Vec<u8>,
}

impl Member {
    fn new(path: &str, kind: EntryType, random: &mut Rng) -> Self {
        let mut header = Header::new_gnu();
        header.set_entry_type(kind);
        header.set_mode(random.u32(..=0o7777));
        header.set_uid(random.choice([0, 0, 1000, 3_000_000_000]).unwrap());
        header.set_gid(random.choice([0, 0, 50, 70_000]).unwrap());
        header.set_mtime(random.u64(1..1_000_000_000));
        header.set_device_major(0).unwrap();
        header.set_device_minor(0).unwrap();
        Self {
            path: path.into(),
            header,
            target: None,
            records: Vec::new(),
            contents: Vec::new(),
        }
    }

    fn add_records(&mut self, random: &mut Rng) {
        if random.bool() {
            let time = format!(
                "{}.{}",
                random.u32(1..1_000_000_000),
                random.u32(..1_000_000_000)
            );
            self.records.push(("mtime", time.into()));
        }
        for key in ["SCHILY.xattr.trusted.a", "SCHILY.xattr.security.b"] {
            if random.u8(..4) == 0 {
                let value = (0..random.usize(1..20)).map(|_| random.u8(..16));
                self.records.push((key, value.collect()));
            }
        }
    }

    fn append_to(&self, archive: &mut Builder<Vec<u8>>) {
        let records = self.records.iter().map(|(key, value)| (*key, &value[..]));
        archive.append_pax_extensions(records).unwrap();
        let mut header = self.header.clone();
        header.set_size(self.contents.len() as u64);
        let appended = match &self.target {
            Some(target) => archive.append_link(&mut header, &self.path, target),
            None => archive.append_data(&mut header, &self.path, &self.contents[..]),
        };
        appended.unwrap();
    }
}

/// One layer, in two forms.
pub struct Layer {
    /// As an image has it.
    pub for_image: Builder<Vec<u8>>,
    /// The same, except that a whiteout is overlayfs's device.
    pub for_overlay: Builder<Vec<u8>>,
    taken: BTreeMap<String, Taken>,
    /// The regular files, which hard links can lead to.
    files: Vec<Member>,
}

fn random_name(random: &mut Rng) -> String {
    match random.u8(..16) {
        0 => "long".repeat(40),
        _ => random.char('a'..='c').into(),
    }
}

impl Layer {
    pub fn new() -> Self {
        Self {
            for_image: Builder::new(Vec::new()),
            for_overlay: Builder::new(Vec::new()),
            taken: BTreeMap::new(),
            files: Vec::new(),
        }
    }

    /// Adds a member below `top`, unless it picks one that Docker or GNU tar would refuse.
    pub fn add_random(&mut self, top: &str, random: &mut Rng) {
        let mut directory = top.to_owned();
        for _ in 0..random.choice([0, 0, 1, 1, 1, 2]).unwrap() {
            directory = format!("{directory}/{}", random_name(random));
            let taken = self.taken.get(&directory);
            if taken.is_some_and(|&taken| taken != Taken::Directory) {
                return;
            }
        }
        let name = random_name(random);
        let path = format!("{directory}/{name}");
        let taken = self.taken.get(&path).copied();
        let now_taken = match random.u8(..10) {
            0 => {
                self.add(&Member::new(
                    &format!("{directory}/{OPAQUE}"),
                    EntryType::Regular,
                    random,
                ));
                None
            }
            1 | 2 if taken.is_none() => {
                let whiteout = format!("{directory}/.wh.{name}");
                Member::new(&whiteout, EntryType::Regular, random).append_to(&mut self.for_image);
                Member::new(&path, EntryType::Char, random).append_to(&mut self.for_overlay);
                Some(Taken::Whiteout)
            }
            // GNU tar would keep the attributes of both headers.
            _ if taken == Some(Taken::Directory) => return,
            1..=5 => {
                let mut member = Member::new(&path, EntryType::Directory, random);
                member.add_records(random);
                self.add(&member);
                Some(Taken::Directory)
            }
            _ => {
                self.add_other(&path, top, random);
                Some(Taken::Other)
            }
        };
        if let Some(now_taken) = now_taken {
            self.files
                .retain(|file| file.path != path || now_taken == Taken::Other);
            self.taken.insert(path, now_taken);
        }
        for parent in std::path::Path::new(&directory).ancestors() {
            self.taken
                .insert(parent.display().to_string(), Taken::Directory);
        }
    }

    /// Adds what is neither a directory nor a whiteout.
    fn add_other(&mut self, path: &str, top: &str, random: &mut Rng) {
        use EntryType::{Block, Char, Fifo, Link, Regular, Symlink};
        self.files.retain(|file| file.path != path);
        let kinds = [
            Regular, Regular, Regular, Symlink, Symlink, Link, Link, Char, Block, Fifo,
        ];
        let kind = random.choice(kinds).unwrap();
        let mut member = Member::new(path, kind, random);
        member.add_records(random);
        let mut neighbours = self.files.iter().filter(|file| file.path.starts_with(top));
        match (kind, neighbours.next_back()) {
            (Link, Some(original)) => {
                member = Member {
                    path: path.into(),
                    target: Some(original.path.clone()),
                    contents: Vec::new(),
                    ..original.clone()
                };
                member.header.set_entry_type(Link);
            }
            (Link | Regular, _) => {
                member.header.set_entry_type(Regular);
                member.contents = vec![0; random.choice([0, 1, 511, 512, 4096, 5000]).unwrap()];
                random.fill(&mut member.contents);
                self.files.push(member.clone());
            }
            (Symlink, _) => member.target = Some(random_name(random)),
            _ => {
                member.header.set_device_major(random.u32(1..4096)).unwrap();
                member
                    .header
                    .set_device_minor(random.u32(..1 << 20))
                    .unwrap();
            }
        }
        self.add(&member);
    }

    fn add(&mut self, member: &Member) {
        member.append_to(&mut self.for_image);
        member.append_to(&mut self.for_overlay);
    }
}
