//! Random histories, against a model that knows nothing of passes, groups or counters.

use std::collections::{BTreeMap, BTreeSet};

use fastrand::Rng;
use tapestead_common::RuleId;
use tapestead_common::wire::*;

use super::rig::*;

const FILES: [&str; 6] = ["m:f0", "m:f1", "m:f2", "m:f3", "m:f4", "m:f5"];
const DATASETS: [&str; 3] = ["m:d0", "m:d1", "m:d2"];
const CONTAINERS: [&str; 3] = ["m:c0", "m:c1", "m:c2"];
const SITES: [&str; 3] = ["disk1", "disk2", "disk3"];

type Name = &'static str;

#[derive(Default)]
struct Model {
    links: BTreeSet<(Name, Name)>,
    /// Each on a name, with its copies and its sites.
    rules: BTreeMap<RuleId, (Name, u32, Vec<Name>)>,
}

impl Model {
    fn below(&self, name: Name) -> BTreeSet<Name> {
        let children = self.links.iter().filter(|link| link.0 == name);
        children.flat_map(|link| self.below(link.1)).chain([name]).collect()
    }

    fn step(&mut self, rig: &Rig, agents: &[&Daemon], rng: &mut Rng) {
        let pick = |rng: &mut Rng, names: &[&[Name]]| rng.choice(names.concat()).unwrap();
        let (parent, child) = match rng.bool() {
            true => (pick(rng, &[&DATASETS]), pick(rng, &[&FILES])),
            false => (pick(rng, &[&CONTAINERS]), pick(rng, &[&DATASETS, &CONTAINERS])),
        };
        let (copies, count) = (rng.u32(1..=3), rng.usize(1..=3));
        let mut sites = rng.choose_multiple(SITES, count);
        sites.sort();
        let (known, agent) =
            (rng.choice(&self.rules).map(|(id, it)| (*id, it.0)), agents[rng.usize(..3)]);
        let is_new = |name| {
            self.rules
                .iter()
                .all(|(id, it)| *it != (name, copies, sites.clone()) || known == Some((*id, name)))
        };
        match (rng.u8(..16), known) {
            (0..3, _) => {
                let allowed = !self.below(child).contains(parent);
                assert_eq!(rig.attach(parent, &[child]).is_ok(), allowed);
                self.links.extend(allowed.then_some((parent, child)));
            }
            (3..5, _) => {
                let (parent, child) = rng
                    .choice(self.links.iter().copied().chain([(parent, child)]).collect::<Vec<_>>())
                    .unwrap();
                assert_eq!(
                    rig.detach(parent, &[child]).is_ok(),
                    self.links.remove(&(parent, child))
                );
            }
            (5..7, _) => {
                let (name, grouping) = (
                    pick(rng, &[&[parent, parent, child]]),
                    rng.choice([Grouping::None, Grouping::Dataset, Grouping::All]).unwrap(),
                );
                let options = RuleOptions { grouping, purge: rng.bool(), ..Default::default() };
                let added = rig.catalogue.add_rule(&NewRule {
                    options,
                    ..NewRule::on(parse(name), copies, &sites.join("|"))
                });
                let wish = (name, copies, sites);
                assert_eq!(
                    added.is_ok(),
                    copies as usize <= count && !self.rules.values().any(|it| *it == wish)
                );
                self.rules.extend(added.ok().map(|rule| (rule.id, wish)));
            }
            (7, Some((id, name))) => {
                let change = RuleChange {
                    copies: Some(copies),
                    sites: Some(sites.join("|")),
                    ..Default::default()
                };
                let allowed = copies as usize <= count && is_new(name);
                assert_eq!(rig.catalogue.change_rule(id, &change).is_ok(), allowed);
                self.rules.extend(allowed.then_some((id, (name, copies, sites))));
            }
            (8, Some((id, _))) => {
                rig.catalogue.remove_rule(id).unwrap();
                self.rules.remove(&id);
            }
            (9, _) => rig.fail(agent),
            (10..12, _) => rig.work(agent),
            (12, _) => {
                let watermarks = Some(rng.bool().then_some(Watermarks { high: 20, low: 0 }));
                rig.catalogue
                    .change_site(&parse(sites[0]), &SiteChange { watermarks, ..Default::default() })
                    .unwrap();
            }
            (13, _) => rig.pass(rng.u64(..10), agents),
            _ => drop(rig.catalogue.judge().unwrap()),
        }
    }

    fn assert_met(&self, rig: &Rig) {
        let mut locks = 0;
        for (&id, (name, copies, sites)) in &self.rules {
            let (files, rule) = (
                Vec::from_iter(self.below(name).into_iter().filter(|it| FILES.contains(it))),
                rig.catalogue.rule(id).unwrap(),
            );
            let held: u64 = rule.locks.iter().map(|at| at.ok + at.leaving).sum();
            assert_eq!(
                (rule.state, held),
                (RuleState::Ok, files.len() as u64 * u64::from(*copies))
            );
            assert!(rule.locks.iter().all(|at| sites.contains(&at.site.as_str())));
            for copies_of_file in files.iter().map(|file| rig.copies(file)) {
                assert!(
                    sites
                        .iter()
                        .filter(|site| copies_of_file.contains(&format!("{site} good")))
                        .count()
                        >= *copies as usize
                );
            }
            locks += held;
        }
        let usage = rig.catalogue.account(&parse("admin")).unwrap().usage;
        assert_eq!(usage.iter().map(|at| at.bytes).sum::<u64>(), locks * 10);
    }
}

#[test]
fn after_any_history_every_rule_has_the_locks_and_copies_that_the_model_gives_it() {
    let histories = std::env::var("TAPESTEAD_TEST_HISTORIES").map_or(8, |it| it.parse().unwrap());
    for seed in 0..histories {
        println!("seed {seed}");
        let ((rig, disk1, disk2), mut model, mut rng) =
            (Rig::with_disks(), Model::default(), Rng::with_seed(seed));
        let agents = [&disk1, &disk2, &rig.agent(3)];
        FILES
            .iter()
            .zip(SITES.iter().cycle())
            .for_each(|(file, site)| rig.put_in("", site, &[file]));
        DATASETS.iter().for_each(|name| rig.make(CollectionKind::Dataset, name));
        CONTAINERS.iter().for_each(|name| rig.make(CollectionKind::Container, name));
        for step in 1..=150 {
            model.step(&rig, &agents, &mut rng);
            if step % 5 == 0 {
                assert_eq!(rig.differences(), [], "after step {step}");
                assert!(
                    FILES.iter().all(|file| rig.copies(file).iter().any(|it| it.ends_with("good")))
                );
            }
            if step % 50 == 0 {
                rig.catalogue.retry().unwrap();
                rig.quiesce(&agents);
                model.assert_met(&rig);
            }
        }
    }
}
