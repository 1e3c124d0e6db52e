//! Whether a new rule can be met, and how a rule is doing.

use tapestead_common::tape::{BUNDLE_OVERHEAD_BYTES, footprint};
use tapestead_common::units::{show_count, show_size};
use tapestead_common::wire::{RuleLocks, RuleState};

use crate::{Site, Topology};

/// Refuses a rule that `matching` sites could never meet for files of up to `largest` bytes.
pub fn check_rule(
    copies: u32,
    matching: &[&Site],
    largest: u64,
    topology: &Topology,
) -> Result<(), String> {
    if matching.len() < copies as usize {
        let names: Vec<_> = matching.iter().map(|site| site.name.as_str()).collect();
        let found =
            if names.is_empty() { "none".to_owned() } else { format!("only {}", names.join(", ")) };
        return Err(format!(
            "the rule needs {}, one for each copy, and the expression matches {found}; see `tapestead site ls`",
            show_count(copies.into(), "site")
        ));
    }
    let too_small = |site: &&Site| {
        let capacity = topology.tapes_at(site.id).filter_map(|tape| tape.size_bytes()).max()?;
        (footprint(largest) + BUNDLE_OVERHEAD_BYTES > capacity).then(|| {
            let (file, tape) = (show_size(largest), show_size(capacity));
            format!("a file of {file} does not fit on a cartridge at site {}, where the largest holds {tape}", site.name)
        })
    };
    let mut unfit: Vec<String> = matching.iter().filter_map(too_small).collect();
    if matching.len() - unfit.len() < copies as usize {
        unfit.pop().map_or(Ok(()), Err)
    } else {
        Ok(())
    }
}

pub struct RuleProgress<'a> {
    /// Whether some files have yet to get their locks.
    pub applying: bool,
    /// Whether some file has fewer locks than the rule asks for.
    pub short: bool,
    pub locks: &'a [RuleLocks],
    /// Why some lock is stuck, or why a site that it waits for cannot work.
    pub obstacle: Option<String>,
}

impl RuleProgress<'_> {
    /// The state, and why if it is stuck.
    pub fn judge(self) -> (RuleState, Option<String>) {
        let too_few = "too few sites match the expression; see `tapestead site ls`";
        let open = self.applying || self.locks.iter().any(|at| at.replicating + at.stuck > 0);
        match self.obstacle {
            _ if self.short => (RuleState::Stuck, Some(too_few.to_owned())),
            _ if !open => (RuleState::Ok, None),
            Some(reason) => (RuleState::Stuck, Some(reason)),
            None => (RuleState::Replicating, None),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixture::*;

    #[test]
    fn a_rule_needs_enough_sites_that_can_take_its_largest_file() {
        let topology = topology();
        let check = |copies, sites: &str, largest| {
            let sites = sites.parse().unwrap();
            check_rule(copies, &topology.matching(&sites).collect::<Vec<_>>(), largest, &topology)
        };
        assert_eq!(check(3, "*", GIB), Ok(()));
        assert!(check(3, "media=disk", 0).unwrap_err().contains("matches only disk1, disk2"));
        assert!(check(1, "tape", 10 * GIB).unwrap_err().contains("does not fit on a cartridge"));
    }

    #[test]
    fn a_rule_is_ok_only_when_every_file_has_every_lock_and_each_is_ok() {
        let state = |applying, short, replicating, obstacle: Option<&str>| {
            let site = "disk1".parse().unwrap();
            let locks = &[RuleLocks { site, ok: 5, replicating, stuck: 0, bytes: 0, bytes_ok: 0 }];
            RuleProgress { applying, short, locks, obstacle: obstacle.map(str::to_owned) }.judge().0
        };
        assert_eq!(state(false, false, 0, None), RuleState::Ok);
        assert_eq!(state(true, false, 0, None), RuleState::Replicating);
        assert_eq!(state(false, false, 1, None), RuleState::Replicating);
        assert_eq!(state(false, false, 1, Some("offline")), RuleState::Stuck);
        assert_eq!(state(false, true, 0, None), RuleState::Stuck);
    }
}
