//! Storage classes, and restoring what is on tape. A restore is a recall, whose rule holds the copy.

use tapestead_common::Time;
use tapestead_common::wire::*;

use super::Call;
use super::xml::{self, Xml};
use crate::error::{Code, Result};
use crate::exchange::{Reply, http_date};

/// Each is passed on as the recall's activity.
const TIERS: [&str; 3] = ["Standard", "Bulk", "Expedited"];
const DAY_SECONDS: u64 = 24 * 60 * 60;
const MOST_DAYS: u64 = 30_000;

fn is_cold(detail: &FileDetail) -> bool {
    detail.locality.cold && detail.file.stat.size > 0
}

pub(super) fn storage_class(detail: &FileDetail) -> &'static str {
    if is_cold(detail) { "GLACIER" } else { "STANDARD" }
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Restoration {
    Ongoing,
    Until(Time),
}

impl Restoration {
    /// One that is stuck shows as none, so that a client asks again and is told why.
    fn by(hold: &Hold) -> Option<Self> {
        match hold.state {
            RuleState::Ok => Some(Self::Until(hold.expires_at.unwrap_or(Time::never()))),
            RuleState::Replicating => Some(Self::Ongoing),
            RuleState::Stuck | RuleState::Suspended => None,
        }
    }

    pub(super) fn of(detail: &FileDetail) -> Option<Self> {
        detail.holds.iter().filter_map(Self::by).max().filter(|_| is_cold(detail))
    }

    pub(super) fn describe(self, xml: &mut Xml) {
        xml.text("IsRestoreInProgress", self == Self::Ongoing);
        if let Self::Until(time) = self {
            xml.time("RestoreExpiryDate", time);
        }
    }
}

pub(super) fn show(detail: &FileDetail, reply: &mut Reply) {
    if is_cold(detail) {
        reply.set("x-amz-storage-class", storage_class(detail));
    }
    let text = Restoration::of(detail).map(|it| match it {
        Restoration::Ongoing => "ongoing-request=\"true\"".to_owned(),
        Restoration::Until(time) => {
            format!("ongoing-request=\"false\", expiry-date=\"{}\"", http_date(time))
        }
    });
    text.map(|text| reply.set("x-amz-restore", text));
}

fn read_request(body: &[u8]) -> Result<RecallOptions> {
    xml::read(body, "RestoreRequest", |request| {
        if xml::text(request, "Type").or(xml::text(request, "OutputLocation")).is_some() {
            return Err(Code::NotImplemented.because("a restore cannot select"));
        }
        let days = xml::parsed(request, "Days")?.filter(|it| (1..=MOST_DAYS).contains(it));
        let days = days.ok_or_else(|| {
            Code::InvalidArgument.because(format_args!("Days is from 1 to {MOST_DAYS}"))
        })?;
        let job = xml::children(request, "GlacierJobParameters").next().unwrap_or(request);
        let tier = xml::text(job, "Tier").unwrap_or(TIERS[0]);
        if !TIERS.contains(&tier) {
            return Err(xml::malformed("its Tier is Standard, Bulk or Expedited"));
        }
        let (activity, keep_seconds) = (Some(tier.into()), Some(days * DAY_SECONDS));
        Ok(RecallOptions { account: None, activity, keep_seconds, purge: true })
    })
}

pub(super) fn object(call: &mut Call<'_>) -> Result<Reply> {
    let (recall, detail) = (read_request(&call.payload()?.whole()?)?, call.file()?);
    let Locality { disk, tape, cold } = detail.locality;
    // One whose disk is away is worth a recall too.
    if !cold && (disk == Reach::Online || tape == Reach::None) {
        return Err(Code::InvalidObjectState.because("the object is on disk, and needs no restore"));
    }
    let is_a_restore =
        |hold: &&Hold| hold.activity.as_deref().is_some_and(|it| TIERS.contains(&it));
    let earlier = Vec::from_iter(detail.holds.iter().filter(is_a_restore));
    if earlier.iter().any(|it| it.state == RuleState::Replicating) {
        return Err(Code::RestoreAlreadyInProgress.because("the object is on its way from tape"));
    }
    let versions = vec![detail.file.version];
    let plan = call.archive.plan(&DownloadRequest {
        versions: versions.clone(),
        recall,
        ..Default::default()
    })?;
    if let Some(Unavailable { reason, .. }) = plan.unavailable.first() {
        return Err(Code::ServiceUnavailable
            .because(format_args!("cannot restore {}: {reason}", detail.file.name)));
    }
    // The new period takes the place of the old, even if it is shorter.
    for hold in earlier {
        call.archive.release(&Release {
            versions: versions.clone(),
            rule: Some(hold.rule),
            holds_only: true,
        })?;
    }
    Ok(Reply::new(if plan.recalling.is_empty() { 200 } else { 202 }))
}
