//! No reply and no setting makes a parser panic, and what a server writes is read as it was meant.

use hyper::StatusCode;
use proptest::prelude::*;
use proptest::sample::Index;

use super::error::S3Error;
use super::listing::read_page;
use super::{S3Config, keys, xml};

fn page(objects: &[(String, u64)], is_encoded: bool) -> String {
    let object = |(key, size): &(String, u64)| {
        let key = if is_encoded { keys::encode_path(key) } else { xml::escape(key) };
        format!(
            "<Contents><Key>{key}</Key><Size>{size}</Size><LastModified>2026-01-02T03:04:05.678Z</LastModified></Contents>"
        )
    };
    format!(
        "<ListBucketResult>{}{}<IsTruncated>false</IsTruncated></ListBucketResult>",
        if is_encoded { "<EncodingType>url</EncodingType>" } else { "" },
        String::from_iter(objects.iter().map(object))
    )
}

fn read(body: &[u8]) -> Option<Vec<(String, u64)>> {
    let objects = xml::read(body, "ListBucketResult", read_page).ok()?.objects.into_iter();
    Some(objects.map(|it| (String::from_utf8_lossy(&it.place).into_owned(), it.size)).collect())
}

fn settings(endpoint: &str, bucket: &str, prefix: &str) -> Option<S3Config> {
    let table = toml::toml! {
        endpoint = endpoint
        bucket = bucket
        prefix = prefix
        access_key = "a"
        secret_key = "b"
    };
    table.try_into().ok()
}

#[test]
fn a_reply_that_is_nested_without_end_is_refused() {
    let body = format!("<ListBucketResult>{}", "<a>".repeat(100_000));
    assert_eq!(read(body.as_bytes()), None);
}

proptest! {
    #![proptest_config(crate::seeded())]

    #[test]
    fn a_listing_reads_back_and_no_part_of_one_passes_for_all(
        objects in prop::collection::vec(("[aé日 +%&<>'\"/;]{1,6}", any::<u64>()), 0..3),
        is_encoded: bool,
        (at, byte) in any::<(Index, u8)>(),
    ) {
        let mut body = page(&objects, is_encoded).into_bytes();
        prop_assert_eq!(read(&body), Some(objects.clone()));
        prop_assert_eq!(read(&body[..at.index(body.len())]), None);
        *at.get_mut(&mut body) = byte;
        prop_assert!(read(&body).is_none_or(|it| it.len() == objects.len()));
    }

    #[test]
    fn only_a_plain_code_is_taken_from_a_refusal(code in "[A-Za-z]{1,70}|[a <&é]{1,5}") {
        let body = format!("<Error><Code>{}</Code></Error>", xml::escape(&code));
        let error = S3Error::refused(StatusCode::FORBIDDEN, body.as_bytes());
        let is_plain = code.len() <= 64 && code.bytes().all(|it| it.is_ascii_alphabetic());
        let expected = if is_plain { &code } else { "Forbidden" };
        prop_assert!(error.is(expected));
    }

    #[test]
    fn an_address_is_spelled_one_way(
        endpoint in "(https?|HTTP|s3)://(a@)?(host|Host|\\[::1\\]|é)?(:(80|443|9000|99999|))?[/?#]?",
        bucket in "[ab./]{0,3}",
        prefix in "[aé/.]{0,5}",
    ) {
        for (endpoint, bucket, prefix) in [(&*endpoint, "b", ""), ("http://host", &*bucket, &*prefix)] {
            let Some(config) = settings(endpoint, bucket, prefix) else { continue };
            let again = settings(&config.endpoint.url(), &config.bucket, &config.prefix).unwrap();
            prop_assert_eq!(again.address(), config.address());
            prop_assert!(config.address().ends_with('/') && !config.address().contains("/../"));
        }
    }
}
