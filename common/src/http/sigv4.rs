//! AWS Signature Version 4, for the S3 driver that signs and the gateway that checks.

use hmac::{Hmac, KeyInit, Mac};
use sha2::Sha256;

use crate::Digest;

pub const ALGORITHM: &str = "AWS4-HMAC-SHA256";
/// For `strftime` and `strptime`.
pub const TIME_FORMAT: &str = "%Y%m%dT%H%M%SZ";

/// Signs for one secret key, at one time and in one scope.
pub struct Signer {
    key: Vec<u8>,
    time: String,
    scope: String,
}

fn hmac(key: &[u8], text: &str) -> Vec<u8> {
    // HMAC takes a key of any length, and an empty signature matches none.
    let mac = Hmac::<Sha256>::new_from_slice(key).map(|mac| mac.chain_update(text));
    mac.map(|mac| mac.finalize().into_bytes().to_vec()).unwrap_or_default()
}

impl Signer {
    /// `scope` is like `20130524/us-east-1/s3/aws4_request`.
    pub fn new(secret_key: &str, time: String, scope: String) -> Self {
        let secret = format!("AWS4{secret_key}").into_bytes();
        Self { key: scope.split('/').fold(secret, |key, part| hmac(&key, part)), time, scope }
    }

    /// The path and the query are encoded already. The query and the headers are sorted.
    pub fn request<'a>(
        &self,
        [method, path, query]: [&str; 3],
        headers: impl IntoIterator<Item = (&'a str, &'a [u8])>,
        payload: &str,
    ) -> String {
        let (mut text, mut names) =
            (format!("{method}\n{path}\n{query}\n").into_bytes(), Vec::new());
        for (name, value) in headers {
            let words = value.split(u8::is_ascii_whitespace).filter(|it| !it.is_empty());
            text.extend(
                [name.as_bytes(), b":", &Vec::from_iter(words).join(&b' '), b"\n"].concat(),
            );
            names.push(name);
        }
        text.extend(format!("\n{}\n{payload}", names.join(";")).bytes());
        self.sign("", &Digest::of(&text).to_string())
    }

    /// Of one chunk of a body, given the signature before it.
    pub fn chunk(&self, previous: &str, bytes: Digest) -> String {
        self.sign("-PAYLOAD", &format!("{previous}\n{}\n{bytes}", Digest::of(b"")))
    }

    /// Of the lines that follow the last chunk.
    pub fn trailer(&self, previous: &str, lines: &str) -> String {
        self.sign("-TRAILER", &format!("{previous}\n{}", Digest::of(lines.as_bytes())))
    }

    fn sign(&self, kind: &str, rest: &str) -> String {
        let Self { key, time, scope } = self;
        hex::encode(hmac(key, &format!("{ALGORITHM}{kind}\n{time}\n{scope}\n{rest}")))
    }
}

/// In a time that tells nothing of where they differ.
pub fn is_same(ours: &str, theirs: &str) -> bool {
    !ours.is_empty() && blake3::hash(ours.as_bytes()) == blake3::hash(theirs.as_bytes())
}
