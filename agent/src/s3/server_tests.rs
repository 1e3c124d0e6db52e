//! What only S3 has, on the server that the environment names. Each test takes a new prefix.

use std::io::{ErrorKind, Write};

use hyper::Method;
use tapestead_common::http::Http;

use super::changes::in_parallel;
use super::client::Request;
use super::objects::new_tag;
use super::{S3, S3Config};
use crate::conformance::{all, large, listing, places, sample, stage, store};
use crate::driver::Driver;

fn config() -> S3Config {
    let line = |key: &str| {
        let name = format!("TAPESTEAD_TEST_S3_{}", key.to_uppercase());
        format!("{key} = {:?}\n", std::env::var(&name).expect(&name))
    };
    let mut text = ["endpoint", "bucket", "region", "access_key", "secret_key"].map(line).concat();
    text += &format!("prefix = 'tests/{}'", new_tag().unwrap());
    toml::from_str(&text).unwrap()
}

fn open(config: S3Config) -> S3 {
    S3::open(config, Http::new().unwrap()).unwrap()
}

pub(crate) fn volume() -> S3 {
    open(config())
}

pub(crate) fn plant(s3: &S3, places: &[&[u8]], bytes: &[u8]) {
    let put = |place: &&[u8]| {
        let request = Request::new(Method::PUT, &s3.key(place).unwrap());
        Ok(s3.client.call(&request.body(bytes.to_vec().into()).0).map(drop)?)
    };
    in_parallel(places, put).unwrap();
}

pub(crate) fn unfinished_uploads(s3: &S3) -> usize {
    s3.uploads(&s3.own("")).unwrap().len()
}

#[test]
#[ignore = "needs an S3 server"]
fn a_copy_that_lands_a_second_after_it_was_staged_has_one_time() {
    let (s3, file) = (volume(), [sample(1, b"lab/a", b"a")]);
    stage(&s3, &file[0].1, 0, b"a").unwrap();
    let second = || jiff::Timestamp::now().as_second();
    let staged_by = second();
    while second() == staged_by {
        std::thread::sleep(std::time::Duration::from_millis(10));
    }
    s3.begin().unwrap().land(&file).unwrap();
    assert_eq!(listing(&s3, b"lab/a", b""), [s3.stat(b"lab/a").unwrap().unwrap()]);
}

#[test]
#[ignore = "needs an S3 server"]
fn a_missing_bucket_is_never_a_missing_file() {
    let s3 = open(S3Config { bucket: format!("none-{}", new_tag().unwrap()), ..config() });
    let file = [sample(1, b"lab/a", b"a")];
    let results = [
        s3.marker().map(drop),
        s3.format(b"{}"),
        s3.has_history().map(drop),
        s3.stat(b"lab/a").map(drop),
        s3.read(&file[0].0, 0).map(drop),
        s3.list(b"", b"", &mut |_| Ok(())),
        s3.begin().unwrap().land(&file).map(drop),
        s3.begin().unwrap().delete(&[file[0].0.clone()]),
    ];
    for error in results.map(Result::unwrap_err) {
        assert!(
            error.kind() != ErrorKind::NotFound && error.to_string().contains("NoSuchBucket"),
            "{error}"
        );
    }
}

#[test]
#[ignore = "needs an S3 server that checks signatures"]
fn a_wrong_key_is_refused_and_not_shown() {
    let right = config();
    let s3 = open(S3Config { secret_key: right.access_key.clone(), ..right.clone() });
    let error = format!("{:?}", s3.marker().unwrap_err());
    assert!(error.contains("SignatureDoesNotMatch") && !error.contains(right.access_key.reveal()));
}

#[test]
#[ignore = "needs an S3 server"]
fn an_object_too_large_for_one_copy_is_moved_in_parts() {
    let (s3, bytes) = (S3 { largest_copy_bytes: 1 << 20, ..volume() }, large(17));
    store(&s3, 1, b"lab/large", &bytes);
    assert!(all(s3.read_place(b"lab/large")) == bytes);
    assert!(s3.look(&s3.own("lab/large")).unwrap().is_some_and(|it| !it.tag().is_empty()));
    assert_eq!(unfinished_uploads(&s3), 0);
}

#[test]
#[ignore = "needs an S3 server"]
fn an_upload_that_is_given_up_or_killed_leaves_no_parts() {
    let (s3, bytes) = (volume(), large(9));
    let (object, record) = sample(1, b"lab/large", &bytes);
    let start = || {
        let mut sink = s3.begin().unwrap().stage(object.copy, 0, &record.entry.stat).unwrap();
        sink.write_all(&bytes).unwrap();
        assert_eq!(unfinished_uploads(&s3), 1);
        sink
    };
    drop(start());
    assert_eq!((unfinished_uploads(&s3), s3.staged_bytes(object.copy)), (0, 0));
    std::mem::forget(start());
    stage(&s3, &record, 0, &bytes).unwrap();
    assert_eq!(unfinished_uploads(&s3), 0);
    std::mem::forget(start());
    s3.begin().unwrap().delete(std::slice::from_ref(&object)).unwrap();
    assert_eq!((unfinished_uploads(&s3), s3.staged_bytes(object.copy)), (0, 0));
}

#[test]
#[ignore = "needs an S3 server"]
fn a_capacity_covers_what_was_there_and_what_changes() {
    let s3 = open(S3Config { capacity: Some(10_000), ..config() });
    plant(&s3, &[b"theirs"], &[0; 1000]);
    let deadline = std::time::Instant::now() + std::time::Duration::from_secs(60);
    while s3.free_bytes().is_err() && std::time::Instant::now() < deadline {
        std::thread::sleep(std::time::Duration::from_millis(20));
    }
    assert_eq!(s3.free_bytes().unwrap(), 9000);
    let free_but_for_manifest = || s3.free_bytes().unwrap() + all(s3.manifest()).len() as u64;
    let object = store(&s3, 1, b"lab/a", &[0; 2000]);
    assert_eq!(free_but_for_manifest(), 7000);
    s3.begin().unwrap().delete(&[object]).unwrap();
    assert_eq!((free_but_for_manifest(), places(&s3, b"", b"").len()), (9000, 1));
}
