//! Landlock's rules, for the roles that have calls on paths and know which paths. A kernel may lack Landlock.

use landlock::{
    ABI, Access, AccessFs, CompatLevel, Compatible, PathBeneath, Ruleset, RulesetAttr,
    RulesetCreatedAttr, RulesetError, path_beneath_rules,
};

use crate::Role;

const KNOWN: ABI = ABI::V5;

pub fn restrict(role: Role<'_>) -> Result<(), RulesetError> {
    let deny_all = || {
        Ruleset::default()
            .handle_access(AccessFs::from_all(KNOWN))?
            .create()
    };
    let rules = match role {
        Role::Share {
            directory,
            writable: false,
        } => deny_all()?.add_rule(PathBeneath::new(
            directory,
            AccessFs::ReadFile | AccessFs::ReadDir,
        ))?,
        Role::Share {
            directory,
            writable: true,
        } => {
            // Landlock's first version forbids every rename from one directory to another.
            if Ruleset::default()
                .set_compatibility(CompatLevel::HardRequirement)
                .handle_access(AccessFs::Refer)
                .is_err()
            {
                return Ok(());
            }
            let devices =
                AccessFs::MakeChar | AccessFs::MakeBlock | AccessFs::IoctlDev | AccessFs::Execute;
            deny_all()?.add_rule(PathBeneath::new(
                directory,
                AccessFs::from_all(KNOWN) & !devices,
            ))?
        }
        Role::Monitor { socket_directory } => {
            deny_all()?.add_rules(path_beneath_rules(socket_directory, AccessFs::RemoveFile))?
        }
        Role::Vcpu | Role::Worker | Role::Vsock | Role::Network | Role::Debugger | Role::Api => {
            return Ok(());
        }
    };
    rules.restrict_self().map(drop)
}
