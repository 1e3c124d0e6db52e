//! `demo`: the main job from end to end, in a temporary archive, through the public API.

mod trees;

use std::path::{Path, PathBuf};
use std::sync::mpsc;
use std::time::Instant;

use anyhow::{Context, Result, anyhow, bail};
use tapestead_common::units::{show_count, show_size};
use tapestead_common::wire::{NewAudit, NewRule, RuleInfo, TapeInfo};
use tapestead_common::{Name, SiteName};

use crate::arguments::{Evict, Get, Put, Up};
use crate::client::Client;
use crate::commands::{audit, evict, jobs, rules};
use crate::daemon::stop_on_signal;
use crate::exit::{Difference, Usage};
use crate::output::Output;
use crate::up::LocalArchive;

pub(crate) fn run(folder: Option<PathBuf>, output: Output) -> Result<()> {
    let stop = stop_on_signal()?;
    let scratch = trees::Scratch::new().context("cannot make a temporary folder")?;
    let original = match folder {
        Some(folder) => checked(&folder, scratch.path())?,
        None => trees::sample(scratch.path()).context("cannot make a sample folder")?,
    };
    let mut story = Story { output, started: Instant::now(), last: Instant::now() };
    output.line(format_args!(
        "Two copies of {} on disk and one on tape, and back from the tape alone.",
        original.display()
    ))?;
    output.line("")?;
    let up = Up {
        dir: scratch.path().join("archive"),
        listen: Some(([127, 0, 0, 1], 0).into()),
        ..Up::default()
    };
    let mut archive = LocalArchive::start(&up, &stop)?;
    archive.client.be_terse();
    story.tell("up", "a coordinator, two agents and a virtual tape library are running")?;

    // On a thread of its own, so that a signal stops the daemons and clears the folder at once.
    let ((sender, outcome), client, done) = (mpsc::channel(), archive.client.clone(), stop.clone());
    let (restored, volume) = (scratch.path().join("restored"), up.dir.join("disk2"));
    std::thread::spawn(move || {
        drop(sender.send(story.play(&original, &restored, &volume, &client)));
        done.raise();
    });
    archive.supervise(&stop)?;
    outcome.try_recv().map_err(|_| anyhow!("the demo was interrupted"))?
}

fn checked(folder: &Path, scratch: &Path) -> Result<PathBuf> {
    let real =
        folder.canonicalize().with_context(|| format!("cannot read {}", folder.display()))?;
    if !real.is_dir() {
        bail!(Usage(format!("{} is not a folder", folder.display())));
    }
    if scratch.canonicalize()?.starts_with(&real) {
        bail!(Usage(format!(
            "the temporary archive would lie inside {}; set TMPDIR to another place",
            folder.display()
        )));
    }
    Ok(folder.to_owned())
}

struct Story {
    output: Output,
    started: Instant,
    last: Instant,
}

impl Story {
    fn tell(&mut self, step: &str, what: impl std::fmt::Display) -> Result<()> {
        let seconds = std::mem::replace(&mut self.last, Instant::now()).elapsed().as_secs_f64();
        let record =
            serde_json::json!({ "step": step, "seconds": seconds, "result": what.to_string() });
        self.output.result(&record, format_args!("{seconds:6.1} s  {step:<8}  {what}"))
    }

    fn heal(&mut self, name: &Name, volume: &Path, client: &Client) -> Result<()> {
        let Some(flipped) =
            trees::flip_a_byte(&volume.join(name.scope())).context("cannot damage a copy")?
        else {
            return Ok(());
        };
        let shown = flipped.strip_prefix(volume).unwrap_or(&flipped).display();
        self.tell(
            "damage",
            format_args!("one byte of {shown} flipped at disk2, with its size and time kept"),
        )?;
        let request = NewAudit { name: Some(name.clone()), sites: Vec::new() };
        let audit = || audit::finish(audit::start(&request, client)?, client);
        let found = audit()?;
        self.tell(
            "audit",
            format_args!(
                "{} read again, {} found damaged",
                show_count(found.intact + found.damaged, "copy"),
                found.damaged
            ),
        )?;
        jobs::wait(None, client)?;
        let after = audit()?;
        if (found.damaged, after.damaged, after.intact) != (1, 0, found.intact + 1) {
            bail!(Difference("the damage was not found, or not healed".into()));
        }
        self.tell("heal", "the copy was made again from disk1, and a second audit finds nothing")
    }

    fn play(
        &mut self,
        original: &Path,
        restored: &Path,
        volume: &Path,
        client: &Client,
    ) -> Result<()> {
        let name: Name = "demo:folder".parse()?;
        let put = Put::new(original.to_owned(), name.clone());
        let stored = crate::put::put(&put, client)?;
        stored.insist_complete()?;
        let (files, bytes) = (show_count(stored.files, "file"), show_size(stored.bytes));
        self.tell("put", format_args!("{files} ({bytes}) stored as {name}"))?;

        let keep = |copies, sites: &str| -> Result<RuleInfo> {
            let rule = rules::wait(
                rules::add(&NewRule::on(name.clone(), copies, sites), client)?.id,
                client,
            )?;
            rules::insist_ok(&rule).map(|()| rule)
        };
        let on_disk = keep(2, "media=disk")?;
        self.tell("rule add", "2 copies on media=disk: verified and synced at disk1 and disk2")?;
        self.heal(&name, volume, client)?;
        keep(1, "media=tape")?;
        let tapes = client.list("/v1/tapes", None).collect::<Result<Vec<TapeInfo>>>()?;
        let written: String = tapes
            .iter()
            .filter(|tape| tape.files > 0)
            .map(|tape| format!(" {}", tape.barcode))
            .collect();
        self.tell(
            "rule add",
            format_args!("1 copy on media=tape: written as tar and flushed to tape{written}"),
        )?;

        rules::remove(on_disk.id, client)?;
        for site in ["disk1", "disk2"] {
            let site: SiteName = site.parse()?;
            let evicted = evict::evict(
                &Evict { name: name.clone(), site: site.clone(), dry_run: false },
                client,
            )?;
            if evicted.dropped != stored.files {
                bail!("{} had to stay at {site}", show_count(evicted.kept, "copy"));
            }
            self.tell(
                "evict",
                format_args!("{} dropped at {site}", show_count(evicted.dropped, "copy")),
            )?;
        }

        let fetched = crate::get::get(
            &Get { name: Some(name.clone()), dest: restored.to_owned(), ..Get::default() },
            client,
        )?;
        fetched.insist_complete()?;
        self.tell(
            "get",
            format_args!(
                "{} ({}) recalled from tape",
                show_count(fetched.files, "file"),
                show_size(fetched.bytes)
            ),
        )?;
        trees::compare(original, restored, &name).map_err(Difference)?;
        self.tell("compare", "the same names, bytes, links, modes and times as the original")?;
        self.output.line("")?;
        let seconds = self.started.elapsed().as_secs_f64();
        self.output.line(format_args!(
            "Passed in {seconds:.1} s. For an archive that stays, run `tapestead up DIR`."
        ))
    }
}
