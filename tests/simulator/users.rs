//! What users and operators do. The checker is told of each thing that they ask for or are promised.

use tapestead_common::stream::{Receiver, Sender};
use tapestead_common::wire::*;
use tapestead_common::{Digest, Kind, Stat, Time, VersionId};

use crate::checker::{Promise, TRASH, broken};
use crate::world::{DISKS, SITES, TAPE, World, parse};

const DATASETS: [&str; 2] = ["lab:a", "lab:b"];
const FILES_IN_EACH: usize = 2;

/// What a rule asks for.
#[derive(Debug, Clone)]
pub(crate) struct Wish {
    pub dataset: &'static str,
    pub copies: u32,
    pub sites: Vec<&'static str>,
}

impl World {
    pub(crate) fn set_up(&self) {
        let settings = ScopeChange { trash_seconds: Some(TRASH.as_secs()), ..Default::default() };
        self.ask(|it| it.add_scope(&NewScope { name: parse("lab"), settings })).unwrap();
        for name in DATASETS.map(parse) {
            let dataset = NewCollection { name, kind: CollectionKind::Dataset };
            self.ask(|it| it.add_collection(&dataset)).unwrap();
        }
        if self.dice.chance(30) {
            self.set_quota(Some(self.dice.one_of(&[100, 1000, 3000])));
        }
        if self.daemons() > TAPE {
            self.keep_a_tape_ready();
            self.mount(0);
        }
        for dataset in DATASETS {
            self.add_rule(dataset);
            self.put(dataset);
        }
    }

    pub(crate) fn set_quota(&self, bytes: Option<u64>) {
        let quotas = [(parse(SITES[0]), bytes)].into();
        let change = AccountChange { quotas, ..Default::default() };
        self.ask(|it| it.change_account(&parse("admin"), &change)).unwrap();
    }

    pub(crate) fn act(&self) {
        let dataset = self.dice.one_of(&DATASETS);
        let file = format!("{dataset}/{}", self.dice.below(FILES_IN_EACH));
        let site = SITES[self.dice.below(self.daemons())];
        match self.dice.below(100) {
            0..28 => self.put(dataset),
            28..36 => self.remove(&file),
            36..40 => self.restore(&file),
            40..46 => self.purge(&file),
            46..52 => self.add_rule(dataset),
            52..64 => self.change_rule(),
            64..79 => self.evict(dataset, site),
            79..87 => self.audit(),
            87..92 => {
                let version = self.dice.pick(self.checker().current().into_iter().map(|it| it.0));
                version.map(|version| self.get(version));
            }
            92..95 => {
                self.note(format_args!("{site} is to drop its cache"));
                let watermarks = Some(Some(Watermarks { high: 1, low: 0 }));
                let change = SiteChange { watermarks, ..Default::default() };
                drop(self.ask(|it| it.change_site(&parse(site), &change)));
            }
            _ => self.look_after_tapes(),
        }
        self.observe();
        self.judge();
    }

    /// An upload that has not arrived may be tried again.
    fn put(&self, dataset: &'static str) {
        let first = self.dice.below(FILES_IN_EACH);
        let draft = |number| {
            let (name, size) = (format!("{dataset}/{number}"), self.dice.one_of(&[20, 300, 1500]));
            self.checker().model.draft(&name, size, self.dice.chance(50))
        };
        let drafts = Vec::from_iter((first..FILES_IN_EACH).map(draft));
        let site = self.dice.chance(70).then(|| SITES[self.dice.below(DISKS)]);
        let names = Vec::from_iter(drafts.iter().map(|it| (&it.name, it.serial)));
        self.note(format_args!("put {names:?} at {site:?}"));
        let files = drafts.iter().map(|draft| {
            let (size, mtime) = (draft.bytes.len() as u64, Time::from_millis(draft.serial as i64));
            let stat = Stat { kind: Kind::File, size, mtime, mode: 0o644, hard_link: None };
            NewFile::new(parse(&draft.name), stat, None)
        });
        let request = UploadRequest {
            dataset: Some(parse(dataset)),
            site: site.map(parse),
            replace: true,
            files: files.collect(),
            ..Default::default()
        };
        let Ok(UploadPlan { verdicts, target, .. }) = self.ask(|it| it.announce(&request)) else {
            return;
        };
        let (target, mut body, mut sent) = (target.unwrap(), Sender::new(Vec::new()), Vec::new());
        body.ticket(&target.ticket).unwrap();
        for (draft, verdict) in drafts.iter().zip(verdicts) {
            let UploadVerdict::Send { copy } = verdict else { panic!("{verdict:?}") };
            self.checker().model.announced(draft.serial);
            body.begin(copy, 0).and_then(|()| body.data(&draft.bytes)).unwrap();
            body.end(draft.sha256).unwrap();
            sent.push((copy, draft.serial));
        }
        self.observe();
        self.meanwhile();
        let stored = self.upload(&target.url, body.into_inner()).unwrap_or_default().stored;
        for (_, serial) in sent.iter().filter(|it| stored.contains(&it.0)) {
            self.count("files acknowledged");
            self.checker().model.acknowledged(*serial);
        }
    }

    pub(crate) fn remove(&self, file: &str) {
        self.note(format_args!("rm {file}"));
        let request = Removal { name: parse(file), files: false, dry_run: false, after: None };
        if self.ask(|it| it.remove(&request)).is_ok() {
            self.count("files removed");
            self.checker().model.removed(file, self.now());
        }
    }

    fn restore(&self, file: &str) {
        self.note(format_args!("undelete {file}"));
        let outcomes = self.ask(|it| it.restore(&Restoration { name: parse(file), after: None }));
        for version in outcomes.iter().flat_map(|it| &it.items).filter_map(|it| it.version) {
            self.checker().restored(version);
        }
    }

    pub(crate) fn purge(&self, file: &str) {
        self.note(format_args!("purge {file}"));
        self.checker().model.may_purge(file);
        drop(self.ask(|it| it.purge(&Purge { name: parse(file), dry_run: false, after: None })));
    }

    fn wish(&self, dataset: &'static str) -> Wish {
        let is_chosen = |site: &&str| self.dice.chance(if *site == SITES[TAPE] { 75 } else { 50 });
        let mut sites = Vec::from_iter(SITES.into_iter().take(self.daemons()).filter(is_chosen));
        sites.extend(sites.is_empty().then_some(SITES[1]));
        Wish { dataset, copies: sites.len().min(self.dice.one_of(&[1, 2, 2, 3])) as u32, sites }
    }

    fn add_rule(&self, dataset: &'static str) {
        let (wish, purge) = (self.wish(dataset), self.dice.chance(50));
        let grouping = self.dice.one_of(&[Grouping::None, Grouping::Dataset]);
        self.note(format_args!("add {wish:?}, grouping {grouping}, purge {purge}"));
        let options = RuleOptions { grouping, purge, ..Default::default() };
        let rule = NewRule::on(parse(dataset), wish.copies, &wish.sites.join("|"));
        if let Ok(rule) = self.ask(|it| it.add_rule(&NewRule { options, ..rule })) {
            self.state().rules.insert(rule.id, wish);
        }
    }

    fn change_rule(&self) {
        let Some((id, old)) = self.dice.pick(self.state().rules.clone()) else { return };
        if self.dice.chance(35) {
            self.note(format_args!("remove rule {id}"));
            self.ask(|it| it.remove_rule(id)).unwrap();
            self.state().rules.remove(&id);
            return;
        }
        let wish = self.wish(old.dataset);
        self.note(format_args!("change rule {id} to {wish:?}"));
        let (copies, sites) = (Some(wish.copies), Some(wish.sites.join("|")));
        let change = RuleChange { copies, sites, ..Default::default() };
        if self.ask(|it| it.change_rule(id, &change)).is_ok() {
            self.state().rules.insert(id, wish);
        }
    }

    fn evict(&self, dataset: &str, site: &str) {
        self.note(format_args!("evict {dataset} from {site}"));
        let since = self.dice.chance(70).then_some(Time::UNIX_EPOCH);
        let (name, site) = (parse(dataset), parse(site));
        let request = EvictionRequest { name, site, after: None, since, dry_run: false };
        drop(self.ask(|it| it.evict(&request)));
    }

    pub(crate) fn audit(&self) {
        self.note("audit");
        drop(self.ask(|it| it.start_audit(&NewAudit::default())));
    }

    /// Says whether the bytes came. A version that is only on tape is recalled, for a later try.
    pub(crate) fn get(&self, version: VersionId) -> bool {
        self.note(format_args!("get version {version}"));
        let mut request = DownloadRequest { versions: vec![version], ..Default::default() };
        let expected = self.checker().content_of(version);
        loop {
            let plan = self.ask(|it| it.download(&request)).unwrap();
            self.observe();
            let Some(DownloadSource { access, files }) = plan.sources.first() else { return false };
            let copy = files[0].copy;
            let Ok(body) = self.read(access, vec![Tail { copy, offset: 0 }]) else { return false };
            let (mut stream, mut bytes) = (Receiver::new(&body[..]), Vec::new());
            let Ok(Some(_)) = stream.next_file() else { return false };
            let sink = |piece: &[u8]| std::io::Write::write_all(&mut bytes, piece);
            match stream.data_into(expected.bytes.len() as u64, sink) {
                Ok(stated) if stated == Digest::of(&bytes) && bytes != expected.bytes => {
                    broken(Promise::NothingLost, format!("copy {copy} gives another's bytes"))
                }
                Ok(_) if bytes == expected.bytes => return true,
                _ => request.mismatched = vec![copy],
            }
            request.avoid.push(copy);
        }
    }

    fn look_after_tapes(&self) {
        let tapes = self.ask(|it| it.tapes("")).unwrap().items;
        if let Some(tape) = self.dice.pick(tapes.into_iter().filter(|it| it.files > 0)) {
            let kind = self.dice.one_of(&[TaskKind::Repack, TaskKind::Verify]);
            self.note(format_args!("{kind} {}", tape.barcode));
            drop(self.ask(|it| it.start_task(&tape.barcode, &NewTapeTask { kind, sample: None })));
        }
        self.keep_a_tape_ready();
    }

    /// Labels a tape if none can be written, and puts back in use what faults have taken out of it.
    pub(crate) fn keep_a_tape_ready(&self) {
        let tapes = self.ask(|it| it.tapes("")).unwrap().items;
        for tape in tapes.iter().filter(|it| it.state == TapeState::Disabled) {
            self.note(format_args!("{} is set full, after: {:?}", tape.barcode, tape.reason));
            let change = TapeChange { state: TapeState::Full, reason: None };
            self.ask(|it| it.change_tape(&tape.barcode, &change)).unwrap();
        }
        for drive in self.ask(|it| it.drives()).unwrap() {
            if drive.desired == DesiredState::Down {
                self.ask(|it| it.change_drive(&drive.name, &DriveChange { down: None })).unwrap();
            }
        }
        let is_ready = |it: &TapeInfo| matches!(it.state, TapeState::Active | TapeState::Labelling);
        // The one that is active may have too little room left, and `status` says so.
        let obstacles = self.ask(|it| it.status()).unwrap().obstacles;
        let is_asked_for = obstacles.iter().any(|it| it.contains("`tapestead tape label`"));
        let blank = tapes.iter().find(|it| it.state == TapeState::Unlabelled);
        if let Some(tape) = blank.filter(|_| is_asked_for || !tapes.iter().any(is_ready)) {
            self.note(format_args!("label {}", tape.barcode));
            // An attempt that broke off may have left half a label.
            let (barcodes, pool) = (vec![tape.barcode.clone()], parse("default"));
            drop(
                self.ask(|it| it.label(&LabelRequest { barcodes, pool, erase: true, site: None })),
            );
        }
    }
}
