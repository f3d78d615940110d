//! Landlock's rules, for the roles that have calls on paths and know which paths. A kernel may lack
//! Landlock.

use std::os::fd::BorrowedFd;
use std::path::Path;

use landlock::{
    ABI, Access, AccessFs, CompatLevel, Compatible, PathBeneath, Ruleset, RulesetAttr,
    RulesetCreated, RulesetCreatedAttr, RulesetError, path_beneath_rules,
};

const KNOWN: ABI = ABI::V5;

/// What a thread may do with the files that its calls can name.
#[derive(Clone, Copy, Debug)]
pub enum Files<'a> {
    Unrestricted,
    ReadBeneath(BorrowedFd<'a>),
    /// Anything but to make or control a device, or to run a program.
    ChangeBeneath(BorrowedFd<'a>),
    /// Without a directory, nothing at all.
    RemoveBeneath(Option<&'a Path>),
}

fn deny_all() -> Result<RulesetCreated, RulesetError> {
    Ruleset::default()
        .handle_access(AccessFs::from_all(KNOWN))?
        .create()
}

/// Landlock's first version forbids every rename from one directory to another.
fn can_allow_renames() -> bool {
    Ruleset::default()
        .set_compatibility(CompatLevel::HardRequirement)
        .handle_access(AccessFs::Refer)
        .is_ok()
}

impl Files<'_> {
    /// Restricts this thread.
    pub fn restrict(self) -> Result<(), RulesetError> {
        let rules = match self {
            Self::Unrestricted => return Ok(()),
            Self::ReadBeneath(directory) => {
                let access = AccessFs::ReadFile | AccessFs::ReadDir;
                deny_all()?.add_rule(PathBeneath::new(directory, access))?
            }
            Self::ChangeBeneath(directory) => {
                if !can_allow_renames() {
                    return Ok(());
                }
                let withheld = AccessFs::MakeChar
                    | AccessFs::MakeBlock
                    | AccessFs::IoctlDev
                    | AccessFs::Execute;
                let access = AccessFs::from_all(KNOWN) & !withheld;
                deny_all()?.add_rule(PathBeneath::new(directory, access))?
            }
            Self::RemoveBeneath(directory) => {
                deny_all()?.add_rules(path_beneath_rules(directory, AccessFs::RemoveFile))?
            }
        };
        rules.restrict_self()?;
        Ok(())
    }
}
