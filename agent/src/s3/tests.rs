//! The driver against a server that lies, fails or goes away.

use std::path::Path;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Instant;

use axum::response::IntoResponse;
use tapestead_common::limits::SILENCE;
use tapestead_common::stream::{Receiver, Sender};
use tapestead_common::ticket::Expected;
use tapestead_common::{SystemEntropy, Uid};

use super::client::ATTEMPTS;
use super::mock::{Mock, cut_short, driver_at, page, refusal};
use super::*;
use crate::conformance::{all, places, replay, sample, stage, store};
use crate::inventory::Inventory;
use crate::volume::{Outcome, Volume};

fn volume(mock: &Mock) -> Result<Volume, VolumeError> {
    let archive = Uid([7; 16]);
    let inventory = Arc::new(Inventory::open(Path::new(":memory:"), archive).unwrap());
    Volume::open(
        "cloud".parse().unwrap(),
        archive,
        Box::new(mock.driver()),
        inventory,
        &SystemEntropy,
    )
}

fn deliver(volume: &Volume) -> Outcome {
    let record = sample(1, b"", b"precious").1;
    let mut sender = Sender::new(Vec::new());
    sender.begin(record.entry.copy, 0).unwrap();
    sender.data(b"precious").unwrap();
    sender.end(record.sha256).unwrap();
    let expected = Expected { entry: record.entry, sha256: Some(record.sha256) };
    let mut intake = volume.intake(vec![expected]).unwrap();
    intake.receive(&mut Receiver::new(&sender.into_inner()[..]), Some, &|_| ()).unwrap();
    intake.finish(None)
}

#[test]
fn a_server_that_answers_200_to_everything_never_becomes_a_volume() {
    let mock = Mock::start();
    mock.behave(|_, _| ().into_response());
    assert!(volume(&mock).is_err());
    mock.behave(|asked, bucket| match asked.method {
        Method::PUT => ().into_response(),
        _ => bucket.serve(asked),
    });
    assert!(volume(&mock).is_err());
    mock.heal();
    assert!(volume(&mock).is_ok());
}

/// A source is released only for a copy that its receiver has reported as stored, and then as intact.
#[test]
fn a_server_that_answers_200_and_keeps_nothing_is_credited_with_no_copy() {
    for forgotten in ["", INCOMING, "lab/", ".tapestead/manifest/"] {
        let mock = Mock::start();
        let volume = volume(&mock).unwrap();
        mock.behave(move |asked, bucket| match asked.method {
            Method::PUT if asked.key.starts_with(forgotten) => ().into_response(),
            _ => bucket.serve(asked),
        });
        let outcome = deliver(&volume);
        assert!(outcome.stored.is_empty(), "{forgotten}");
        assert!(outcome.failed[0].reason.contains("does not show what it has just accepted"));
        if !forgotten.contains("manifest") {
            assert!(!volume.verify(CopyId(1)).unwrap_or(false), "{forgotten}");
        }
        mock.heal();
        assert_eq!(deliver(&volume).stored.len(), 1, "{forgotten}");
    }
}

#[test]
fn a_server_that_keeps_other_bytes_is_credited_with_no_copy() {
    for damaged in [".tapestead/incoming/1", "lab/sample"] {
        let mock = Mock::start();
        let volume = volume(&mock).unwrap();
        mock.behave(move |asked, bucket| {
            let reply = bucket.serve(asked);
            bucket.0.entry(damaged.into()).and_modify(|it| it.1 = "previous".into());
            reply
        });
        assert!(deliver(&volume).stored.is_empty(), "{damaged}");
    }
}

#[test]
fn passing_failures_are_retried() {
    let (mock, mut count) = (Mock::start(), 0);
    mock.behave(move |asked, bucket| {
        count += 1;
        match count % 4 {
            1 => refusal(503, "SlowDown"),
            2 if asked.header("x-amz-copy-source").is_some() => refusal(200, "InternalError"),
            2 => refusal(429, ""),
            // It has worked, but the reply is lost.
            3 => (bucket.serve(asked), refusal(502, "")).1,
            _ => bucket.serve(asked),
        }
    });
    let volume = volume(&mock).unwrap();
    assert_eq!(deliver(&volume).stored.len(), 1);
    assert_eq!(replay(&mock.driver()), [(1, "lab/sample".into())]);
}

#[test]
fn retries_end_and_no_refusal_passes_for_absence_or_shows_a_key() {
    let mock = Mock::start();
    let cases = [
        (500, "InternalError", ATTEMPTS),
        (403, "AccessDenied", 1),
        (404, "NoSuchBucket", 1),
        (404, "", 1),
        (307, "", 1),
    ];
    for (status, code, attempts) in cases {
        let count = Arc::new(AtomicU32::new(0));
        let counter = count.clone();
        mock.behave(move |_, _| {
            counter.fetch_add(1, Ordering::SeqCst);
            ([("location", "/b/elsewhere")], refusal(status, code)).into_response()
        });
        let error = mock.driver().read_place(b"lab/a").err().unwrap();
        assert_eq!((error.kind(), count.load(Ordering::SeqCst)), (ErrorKind::Other, attempts));
        assert!(
            error.to_string().contains(code) && !format!("{error} {error:?}").contains("hidden")
        );
    }
}

#[test]
fn a_server_without_conditional_writes_is_used_without_them() {
    let mock = Mock::start();
    mock.behave(|asked, bucket| match asked.header("if-none-match") {
        Some(_) => refusal(501, "NotImplemented"),
        None => bucket.serve(asked),
    });
    assert_eq!(deliver(&volume(&mock).unwrap()).stored.len(), 1);
}

#[test]
fn an_object_that_appears_at_the_last_moment_is_not_replaced() {
    let mock = Mock::start();
    mock.behave(|asked, bucket| {
        if asked.method == Method::PUT && asked.key == "lab/a" {
            bucket.0.insert("lab/a".into(), (String::new(), "theirs".into()));
            if asked.header("if-none-match") == Some("*") {
                return refusal(412, "PreconditionFailed");
            }
        }
        bucket.serve(asked)
    });
    assert_eq!(store(&mock.driver(), 1, b"lab/a", b"ours").path, None);
    assert_eq!(mock.bucket().0["lab/a"].1, "theirs");
}

#[test]
fn wherever_a_change_is_cut_short_its_repeat_finishes_it() {
    let new = [sample(2, b"lab/a", b"new")];
    let old = [sample(1, b"lab/a", b"old").0];
    type Change<'a> = &'a dyn Fn(&mut dyn Changes) -> io::Result<()>;
    let steps: [(Change, &[&str]); 4] = [
        (&|it| it.move_aside(&old), &[".tapestead/copies/0/1"]),
        (
            &|it| it.land(&new).map(|at| assert_eq!(at[0], new[0].0)),
            &[".tapestead/copies/0/1", "lab/a"],
        ),
        (&|it| it.delete(&[Object::by_id(CopyId(1))]), &["lab/a"]),
        (&|it| it.relocate(&[("lab/a".into(), "lab/b".into())]), &["lab/b"]),
    ];
    for requests in 0.. {
        let (mock, mut was_cut) = (Mock::start(), false);
        store(&mock.driver(), 1, b"lab/a", b"old");
        stage(&mock.driver(), &new[0].1, 0, b"new").unwrap();
        for (change, wanted) in steps {
            let mut left = 0..requests;
            mock.behave(move |asked, bucket| {
                left.next().map_or(refusal(403, ""), |_| bucket.serve(asked))
            });
            was_cut |= change(&mut &mock.driver()).is_err();
            mock.heal();
            change(&mut &mock.driver()).unwrap();
            assert_eq!(places(&mock.driver(), b"", b""), wanted, "after {requests}");
        }
        let s3 = mock.driver();
        assert_eq!((&*all(s3.read_place(b"lab/b")), s3.staged_bytes(CopyId(2))), (&b"new"[..], 0));
        assert_eq!(replay(&s3), [(2, "lab/a".into())]);
        if !was_cut {
            break;
        }
    }
}

#[test]
fn a_download_that_breaks_goes_on_but_only_with_the_same_object() {
    let mock = Mock::start();
    let s3 = mock.driver();
    for next in [Some("0123456789"), Some("9876543210"), None] {
        mock.bucket().0.insert("a".into(), (String::new(), "0123456789".into()));
        mock.behave(move |asked, bucket| {
            let reply = bucket.serve(asked);
            if asked.header("range").is_some() {
                return reply;
            }
            bucket.0.clear();
            bucket.0.extend(next.map(|it| ("a".into(), (String::new(), it.into()))));
            cut_short(reply, "0123".into())
        });
        match io::read_to_string(s3.read_place(b"a").unwrap()) {
            Ok(text) => assert_eq!((&*text, next), ("0123456789", Some("0123456789"))),
            Err(error) => {
                assert!(next != Some("0123456789") && error.kind() != ErrorKind::NotFound)
            }
        }
    }
}

#[test]
fn a_listing_that_is_not_whole_is_an_error() {
    let (end, more) = ("<IsTruncated>false</IsTruncated>", "<IsTruncated>true</IsTruncated>");
    let again = format!("{more}<NextContinuationToken>t</NextContinuationToken>");
    let mock = Mock::start();
    let list = |text: String| {
        mock.behave(move |_, _| text.clone().into_response());
        mock.driver().list(b"", b"", &mut |_| Ok(()))
    };
    list(page(&["a", "b"], end)).unwrap();
    let cut = page(&["a"], end).replace("</ListBucketResult>", "");
    let pages = [
        page(&["a"], ""),
        page(&["a"], more),
        page(&["a"], &again),
        page(&[], &again),
        page(&["b", "a"], end),
    ];
    for text in pages.into_iter().chain([cut, String::new()]) {
        assert!(list(text.clone()).is_err(), "{text}");
    }
}

#[test]
fn a_manifest_that_lacks_a_segment_is_an_error() {
    let mock = Mock::start();
    store(&mock.driver(), 1, b"lab/a", b"a");
    store(&mock.driver(), 2, b"lab/b", b"b");
    mock.bucket().0.remove(".tapestead/manifest/000000000001.jsonl").unwrap();
    assert!(io::read_to_string(mock.driver().manifest().unwrap()).is_err());
}

#[test]
fn a_silent_server_does_not_hold_up_the_heartbeat() {
    let socket = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let (s3, start) =
        (driver_at(socket.local_addr().unwrap(), Http::new().unwrap()), Instant::now());
    assert!(s3.marker().is_err() && start.elapsed() < SILENCE / 2);
}

#[test]
fn the_largest_object_fits_in_the_parts_that_s3_allows() {
    assert!(upload::part_bytes(5 << 40).unwrap() as u64 * 10_000 >= 5 << 40);
    assert_eq!(upload::part_bytes((5 << 40) + 1).unwrap_err().kind(), ErrorKind::FileTooLarge);
}
