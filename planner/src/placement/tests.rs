use tapestead_common::{CopyId, VersionId, VolumeId};

use super::*;
use crate::fixture::*;
use crate::{Medium, Site};

const MB: u64 = 1_000_000;
const A: SiteId = SiteId(11);
const B: SiteId = SiteId(12);
const C: SiteId = SiteId(13);
const D: SiteId = SiteId(14);

/// Four disk sites with weights, of which A and B share a building.
fn four() -> Topology {
    let mut topology = topology();
    let (site, volume) = (topology.sites[0].clone(), topology.volumes[0].clone());
    let sites = [
        (A, "a", "0.1", "north"),
        (B, "b", "10", "north"),
        (C, "c", "100", "south"),
        (D, "d", "50", "east"),
    ];
    topology.volumes =
        sites.map(|it| crate::Volume { id: VolumeId(it.0.0), site: it.0, ..volume.clone() }).into();
    let site = |(id, name, weight, building): (_, &str, &str, &str)| {
        let attributes =
            [("weight".into(), weight.into()), ("building".into(), building.into())].into();
        Site { id, name: name.parse().unwrap(), attributes, ..site.clone() }
    };
    topology.sites = sites.map(site).into();
    topology
}

fn rule<'t>(copies: u32, sites: &str, options: RuleOptions, topology: &'t Topology) -> Rule<'t> {
    let account = (AccountId(1), "ann".parse().unwrap());
    Rule::new(
        Wish { id: RuleId(9), copies, sites: sites.into(), account, options },
        Duration::ZERO,
        topology,
    )
    .unwrap()
}

fn plain<'t>(copies: u32, sites: &str, topology: &'t Topology) -> Rule<'t> {
    rule(copies, sites, RuleOptions::default(), topology)
}

/// Places twice, since that must change nothing. Returns the sites whose locks stay.
fn place_with(
    rule: &Rule<'_>,
    holding: &mut Holding,
    group: &mut Group,
    budget: &mut Budget,
) -> Vec<SiteId> {
    rule.place(holding, "lab", group, budget);
    settle(holding);
    let once = holding.clone();
    rule.place(holding, "lab", group, budget);
    settle(holding);
    assert_eq!(*holding, once);
    let mut sites: Vec<_> =
        holding.locks.iter().filter(|it| !it.leaving).map(|it| it.site).collect();
    sites.sort();
    sites
}

fn place(rule: &Rule<'_>, holding: &mut Holding) -> Vec<SiteId> {
    place_with(rule, holding, &mut Group::default(), &mut Budget::new(rule.topology))
}

fn arrive(holding: &mut Holding, site: SiteId) {
    let copy = holding.copies.iter_mut().find(|it| it.site == site).unwrap();
    let (id, volume): (CopyId, Medium) = (copy.id, medium(site));
    copy.medium = Some(volume);
    assert!(holding.stored(id, volume, now()));
    settle(holding);
}

fn locked(holding: &Holding) -> Vec<SiteId> {
    holding.locks.iter().map(|lock| lock.site).collect()
}

/// The example in Rucio's description of its rules.
#[test]
fn a_always_b_never_and_c_twice_as_often_as_d() {
    let topology = four();
    let rule = rule(
        2,
        "*",
        RuleOptions { weight: Some("weight".into()), ..Default::default() },
        &topology,
    );
    let survey = Survey { bytes: 1000 * MB, held: [(A, (300 * MB, 3)), (B, (500 * MB, 5))].into() };
    let mut chosen = BTreeMap::<SiteId, u32>::new();
    for seed in 0..3000 {
        let (mut group, mut budget) = (Group::default(), Budget::new(&topology));
        budget.quota = [(A, 1300), (B, 400), (C, 4000), (D, 3000)]
            .map(|(site, mb)| ((AccountId(1), site), mb * MB))
            .into();
        rule.choose(&mut group, seed, "lab", &survey, &budget);
        for holder in [A, A, A, B, B, B, B, B, B, B] {
            let mut file = Holding { size: 100 * MB, ..holding(&[holder], &[]) };
            place_with(&rule, &mut file, &mut group, &mut budget)
                .iter()
                .for_each(|&site| *chosen.entry(site).or_default() += 1);
        }
        assert_eq!(group.0.len(), 2);
    }
    assert_eq!((chosen[&A], chosen.get(&B)), (30_000, None));
    assert!((1.85..2.15).contains(&(f64::from(chosen[&C]) / f64::from(chosen[&D]))), "{chosen:?}");
}

#[test]
fn files_in_no_group_are_drawn_evenly_but_stay_where_they_are() {
    let topology = four();
    let drawn = |holders: &[SiteId], site| {
        let file = |id| Holding { version: VersionId(id), ..holding(holders, &[]) };
        (0..1000).filter(|&id| place(&plain(1, "*", &topology), &mut file(id)) == [site]).count()
    };
    assert!([A, B, C, D].iter().all(|&site| (200..300).contains(&drawn(&[TAPE], site))));
    assert_eq!(drawn(&[B], B), 1000);
}

#[test]
fn later_files_follow_their_group_then_go_elsewhere_together_and_then_are_short() {
    let topology = four();
    let (rule, mut group, mut budget) =
        (plain(1, "a|b|c", &topology), Group(vec![(B, Merit::Drawn)]), Budget::new(&topology));
    budget.quota = [A, B, C].map(|site| ((AccountId(1), site), 2)).into();
    let mut files: Vec<_> =
        (0..7).map(|id| Holding { version: VersionId(id), ..holding(&[D], &[]) }).collect();
    let sites: Vec<_> =
        files.iter_mut().flat_map(|it| place_with(&rule, it, &mut group, &mut budget)).collect();
    assert!(sites == [B, B, A, A, C, C] || sites == [B, B, C, C, A, A], "{sites:?}");
    assert!(files[6].shortfalls[0].1.contains("b has too little quota left for account ann"));
}

#[test]
fn a_site_without_room_or_willingness_is_dropped_unless_it_has_the_file() {
    type Change = fn(&mut Site);
    let cases: [(Change, &str); 4] = [
        (|it| it.limits.read_only = true, "a is read-only"),
        (|it| it.limits.largest_file = Some(0), "a takes no file over 0 B"),
        (
            |it| it.limits.scopes = Some(vec!["other".parse().unwrap()]),
            "a does not take that scope",
        ),
        (|it| it.pending_bytes = 100 * GIB, "a has too little room"),
    ];
    for (change, reason) in cases {
        let (mut topology, mut file) = (four(), holding(&[D], &[]));
        change(&mut topology.sites[0]);
        assert_eq!(place(&plain(2, "a|b", &topology), &mut file), [B]);
        assert_eq!(file.shortfalls[0].1, format!("too few sites for 2 copies: {reason}"));
        assert_eq!(place(&plain(2, "a|b", &topology), &mut holding(&[A], &[])), [A, B]);
    }
}

#[test]
fn spread_prefer_and_avoid() {
    let topology = four();
    let with = |spread: Option<&str>, prefer: Option<&str>, avoid: Option<&str>| {
        let [spread, prefer, avoid] = [spread, prefer, avoid].map(|it| it.map(str::to_owned));
        rule(2, "*", RuleOptions { spread, prefer, avoid, ..Default::default() }, &topology)
    };
    let sites = |rule: Rule<'_>| place(&rule, &mut holding(&[A, B], &[]));
    assert_eq!(sites(with(None, None, None)), [A, B]);
    assert_eq!(sites(with(Some("building"), Some("b"), Some("c"))), [B, D]);
    assert_eq!(sites(with(None, Some("c|d"), None)), [C, D]);
    assert_eq!(sites(with(None, Some("a|c"), Some("a"))), [B, C]);
    assert!(
        with(Some("building"), None, Some("c|d"))
            .check(0)
            .unwrap_err()
            .ends_with("a, b do not differ enough in building")
    );
    assert!(
        with(Some("floor"), None, None).check(0).unwrap_err().contains("a lacks the attribute")
    );
}

#[test]
fn a_rule_needs_enough_sites_that_can_take_its_largest_file() {
    let topology = topology();
    let check = |copies, sites, largest| plain(copies, sites, &topology).check(largest);
    assert_eq!(check(3, "*", GIB), Ok(()));
    assert!(check(3, "media=disk", 0).unwrap_err().contains("matches only disk1, disk2"));
    assert!(check(1, "tape", 10 * GIB).unwrap_err().contains("does not fit on a cartridge"));
}

#[test]
fn a_move_keeps_every_old_lock_until_all_new_copies_are_good() {
    let (topology, mut file) = (four(), holding(&[A, B], &[]));
    place(&plain(2, "a|b", &topology), &mut file);
    assert_eq!(place(&plain(2, "c|d", &topology), &mut file), [C, D]);
    arrive(&mut file, C);
    assert_eq!(file.locks.len(), 4);
    arrive(&mut file, D);
    assert!(file.locks.len() == 2 && file.good().count() == 4);
}

#[test]
fn a_lock_on_a_good_copy_stays_at_an_unfit_site_while_nothing_can_replace_it() {
    let (mut topology, mut file) = (four(), holding(&[A, B], &[]));
    place(&plain(2, "a|b", &topology), &mut file);
    topology.sites[0].limits.draining = true;
    assert_eq!(place(&plain(2, "a|b", &topology), &mut file), [A, B]);
    assert!(file.shortfalls[0].1.ends_with("a is being drained"));
}

#[test]
fn fewer_copies_keep_the_good_ones() {
    let (topology, mut file) = (four(), holding(&[C], &[]));
    place(&plain(4, "*", &topology), &mut file);
    place(&plain(1, "*", &topology), &mut file);
    assert_eq!((locked(&file), file.copies.len()), (vec![C], 1));
}

#[test]
fn a_rule_that_stays_stuck_tries_each_other_site_once() {
    let (topology, mut file) = (four(), holding(&[D], &[]));
    let mut rule = plain(1, "a|b|c", &topology);
    let fail = |file: &mut Holding| {
        file.copies
            .iter_mut()
            .filter_map(|it| it.job.as_mut())
            .for_each(|job| job.block("no", now()));
        settle(file);
    };
    let mut tried = place(&rule, &mut file);
    fail(&mut file);
    assert_eq!(place(&rule, &mut file), tried);
    rule.stuck_for = PATIENCE_WITH_FAILURES;
    for _ in 0..2 {
        fail(&mut file);
        tried.extend(place(&rule, &mut file));
    }
    arrive(&mut file, tried[2]);
    assert_eq!((locked(&file), file.copies.len()), (vec![tried[2]], 2));
    tried.sort();
    assert_eq!(tried, [A, B, C]);
}

#[test]
fn an_offline_site_comes_last_and_is_left_only_after_a_while() {
    let (mut topology, mut file) = (four(), holding(&[D], &[]));
    place(&plain(1, "a", &topology), &mut file);
    topology.volumes[0].agent.seen_at = None;
    let mut rule = plain(1, "a|b", &topology);
    let (mut group, mut budget) = (Group(vec![(A, Merit::Drawn)]), Budget::new(&topology));
    assert_eq!(place_with(&rule, &mut holding(&[D], &[]), &mut group, &mut budget), [B]);
    rule.stuck_for = PATIENCE_WITH_FAILURES;
    assert_eq!(place(&rule, &mut file), [A]);
    rule.stuck_for = PATIENCE_WITH_OUTAGES;
    assert_eq!(place(&rule, &mut file), [B]);
}

#[test]
fn an_upload_lands_where_a_rule_wants_it_or_else_where_there_is_most_room() {
    let (mut topology, name) = (topology(), "lab:a".parse().unwrap());
    let files = [(&name, 1)];
    assert_eq!(topology.landing_site(&[], &files), Some(DISK1));
    assert_eq!(
        topology.landing_site(&[(plain(1, "disk2|tape", &topology), vec![])], &files),
        Some(DISK2)
    );
    topology.volumes[1].free_bytes += GIB;
    assert_eq!(topology.landing_site(&[], &files), Some(DISK2));
    topology.sites[1].limits.read_only = true;
    assert_eq!(topology.landing_site(&[], &files), Some(DISK1));
    topology.volumes[0].fault = Some("gone".into());
    assert_eq!(topology.landing_site(&[], &files), None);
}
