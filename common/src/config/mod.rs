//! Reading a TOML configuration, the one way for every role.

use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::{fmt, io};

use serde::de::DeserializeOwned;
use serde::{Deserialize, Deserializer, Serialize};

use crate::Digest;
use crate::tls::{Credential, TrustFile};

mod addresses;

pub use addresses::{Addresses, BaseUrl, check_listener, is_host};

/// The newest format of configuration that this release reads.
pub const FORMAT: u32 = 1;

#[derive(Debug, thiserror::Error)]
#[error("cannot use the configuration {path}")]
pub struct ConfigError {
    path: PathBuf,
    #[source]
    cause: Cause,
}

#[derive(Debug, thiserror::Error)]
enum Cause {
    #[error(transparent)]
    Read(io::Error),
    #[error("it is not UTF-8 text; save it again as UTF-8")]
    Encoding,
    #[error("line {line}: {message}")]
    Syntax { line: usize, message: String },
    #[error("it has format {0}, and this release reads up to {FORMAT}; use a newer Tapestead")]
    Newer(u32),
    #[error("{0}")]
    Meaning(String),
}

/// A role's configuration. It denies unknown fields, and has a field `format` that may be absent.
pub trait Config: DeserializeOwned {
    /// Checks what the types cannot, and makes relative paths relative to `folder`.
    fn settle(&mut self, _folder: &Path) -> Result<(), String> {
        Ok(())
    }

    fn load(path: &Path) -> Result<Self, ConfigError> {
        let text = text(path)?;
        let load = || {
            let mut config: Self = parse(&text)?;
            let path = std::path::absolute(path).map_err(Cause::Read)?;
            config.settle(path.parent().unwrap_or(&path)).map_err(Cause::Meaning)?;
            Ok(config)
        };
        load().map_err(|cause| ConfigError { path: path.to_owned(), cause })
    }
}

/// Checks how a client or a daemon is to reach its coordinators, and reads whom it trusts.
pub fn settle_contact(
    urls: &Addresses,
    ca: &mut TrustFile,
    plain_http: bool,
    folder: &Path,
) -> Result<(), String> {
    urls.check_exposure(plain_http, "set plain_http = true")?;
    ca.settle(folder)
}

/// Checks the settings `certificate` and `key`, and that they fit each other.
pub fn settle_key_pair(
    certificate: &mut Option<PathBuf>,
    key: &mut Option<PathBuf>,
    folder: &Path,
) -> Result<(), String> {
    match (certificate, key) {
        (None, None) => Ok(()),
        (Some(certificate), Some(key)) => {
            (*certificate, *key) = (folder.join(&certificate), folder.join(&key));
            Credential::read(certificate, key).map(drop).map_err(|error| error.to_string())
        }
        _ => Err("set both certificate and key, or neither".into()),
    }
}

/// The text of a configuration, in whichever encoding it is read.
pub fn text(path: &Path) -> Result<String, ConfigError> {
    let read = || decode(std::fs::read(path).map_err(Cause::Read)?).ok_or(Cause::Encoding);
    read().map_err(|cause| ConfigError { path: path.to_owned(), cause })
}

/// UTF-8, or the UTF-16 that a byte-order mark announces.
fn decode(bytes: Vec<u8>) -> Option<String> {
    let utf16 = |rest: &[u8], unit: fn([u8; 2]) -> u16| {
        let (pairs, []) = rest.as_chunks() else { return None };
        char::decode_utf16(pairs.iter().copied().map(unit)).collect::<Result<_, _>>().ok()
    };
    match bytes.as_slice() {
        [0xFF, 0xFE, rest @ ..] => utf16(rest, u16::from_le_bytes),
        [0xFE, 0xFF, rest @ ..] => utf16(rest, u16::from_be_bytes),
        [0xEF, 0xBB, 0xBF, rest @ ..] => String::from_utf8(rest.to_vec()).ok(),
        _ => String::from_utf8(bytes).ok().filter(|text| !text.contains('\0')),
    }
}

fn parse<T: DeserializeOwned>(text: &str) -> Result<T, Cause> {
    #[derive(Deserialize)]
    struct Versioned {
        format: Option<u32>,
    }
    // The error's own display quotes the line, which may hold a token.
    let syntax = |error: toml::de::Error| {
        let start = error.span().map_or(0, |span| span.start);
        let line = text.bytes().take(start).filter(|&byte| byte == b'\n').count() + 1;
        Cause::Syntax { line, message: error.message().to_owned() }
    };
    match toml::from_str::<Versioned>(text).map_err(syntax)?.format {
        Some(format) if format > FORMAT => Err(Cause::Newer(format)),
        _ => toml::from_str(text).map_err(syntax),
    }
}

/// A bearer token. It does not show in logs.
#[derive(Clone, PartialEq, Eq, Serialize)]
pub struct Token(String);

impl Token {
    const SHORTEST: usize = 16;

    pub fn random(entropy: &dyn crate::Entropy) -> io::Result<Self> {
        let mut bytes = [0; 24];
        entropy.fill(&mut bytes)?;
        Ok(Self(hex::encode(bytes)))
    }

    /// That of an access key, which whoever has the archive's secret can work out again.
    pub fn derived(archive_secret: &[u8; 32], access_key: &str) -> Self {
        let hash =
            blake3::keyed_hash(archive_secret, format!("access key {access_key}").as_bytes());
        Self(hex::encode(&hash.as_bytes()[..24]))
    }

    pub fn reveal(&self) -> &str {
        &self.0
    }

    /// What is stored of it. A token is too long to be guessed from that.
    pub fn digest(&self) -> Digest {
        Digest::of(self.0.as_bytes())
    }

    /// For a coordinator's configuration, where it may stand as `sha256:` and its digest.
    pub fn stated_digest(&self) -> Option<Digest> {
        self.0.strip_prefix("sha256:").map_or(Some(self.digest()), |it| it.parse().ok())
    }

    /// Whether a coordinator should accept it as one of its own.
    pub fn check_strength(&self, key: &str) -> Result<(), String> {
        if self.stated_digest().is_none() {
            return Err(format!("{key} has no SHA-256 after `sha256:`"));
        } else if self.0.len() < Self::SHORTEST {
            return Err(format!("{key} must have at least {} characters", Self::SHORTEST));
        }
        Ok(())
    }
}

/// The error does not quote it.
impl FromStr for Token {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let token = text.trim();
        if token.is_empty() || !token.bytes().all(|byte| byte.is_ascii_graphic()) {
            return Err("a token is ASCII text without spaces");
        }
        Ok(Self(token.to_owned()))
    }
}

impl<'de> Deserialize<'de> for Token {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        String::deserialize(from)?.parse().map_err(serde::de::Error::custom)
    }
}

impl fmt::Debug for Token {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("Token(..)")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[derive(Debug, PartialEq, Deserialize)]
    #[serde(deny_unknown_fields)]
    struct Sample {
        format: Option<u32>,
        url: BaseUrl,
    }

    impl Config for Sample {}

    fn load(bytes: &[u8]) -> Result<Sample, String> {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, bytes).unwrap();
        Sample::load(file.path()).map_err(|error| error.cause.to_string())
    }

    #[test]
    fn reads_what_windows_editors_save() {
        let text = "\u{feff}# é\r\nurl = \"http://127.0.0.1:1/\"\r\n";
        let expected = Ok(Sample { format: None, url: "http://127.0.0.1:1".parse().unwrap() });
        assert_eq!(load(text.as_bytes()), expected);
        assert_eq!(
            load(&text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>()),
            expected
        );
        assert_eq!(load(b"# \xe9\n").unwrap_err(), "it is not UTF-8 text; save it again as UTF-8");
    }

    #[test]
    fn names_a_mistyped_key_and_its_line_but_not_its_value() {
        let error = load(b"format = 1\ntokn = \"secret\"\n").unwrap_err();
        assert!(error.starts_with("line 2: unknown field `tokn`"), "{error}");
        assert!(!error.contains("secret"));
    }

    #[test]
    fn refuses_a_newer_format_before_anything_else() {
        assert!(load(b"format = 2\nnovelty = 1\n").unwrap_err().starts_with("it has format 2"));
    }
}
