//! The key of each pool. It is fetched for each mount, and never shown.

use std::io::{self, Read};
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use serde::Deserialize;
use tapestead_common::{Digest, PoolName};

use crate::scsi::encryption::KEY_BYTES;

const LONGEST_BYTES: u64 = 4096;
const COMMAND_PATIENCE: Duration = Duration::from_secs(60);

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct KeySource {
    pub pool: PoolName,
    pub file: Option<PathBuf>,
    /// A program and its arguments. No shell is involved.
    #[serde(default)]
    pub command: Vec<String>,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum KeyError {
    #[error("cannot get the key of pool {0}")]
    Source(PoolName, #[source] io::Error),
    #[error("the tape is encrypted, and no [[key]] is configured for its pool {0}")]
    Missing(PoolName),
    #[error("the key of pool {0} is not the one that the tape was labelled with")]
    Wrong(PoolName),
    #[error(
        "the tape was labelled before pool {0} had a key, so nothing would record which key it is; label it anew, or set it full"
    )]
    Unrecorded(PoolName),
}

pub(crate) struct PoolKey(pub [u8; KEY_BYTES]);

impl PoolKey {
    /// 64 hexadecimal digits, or the 32 bytes themselves.
    fn parse(bytes: &[u8]) -> io::Result<Self> {
        let text =
            str::from_utf8(bytes).ok().map(|text| text.trim_start_matches('\u{feff}').trim());
        // Thirty-two characters of text are half a key or a password, not a key.
        let raw = || bytes.try_into().ok().filter(|_| !bytes.is_ascii());
        let key = text.and_then(|text| text.parse().ok()).map(|Digest(bytes)| bytes).or_else(raw);
        key.map(Self).ok_or_else(|| {
            io::Error::other("a key is 64 hexadecimal digits, as `openssl rand -hex 32` prints")
        })
    }

    /// Tells keys apart on a label, and gives nothing of one away.
    pub(crate) fn check(&self) -> String {
        format!(
            "{:.16}",
            Digest::of(&[b"Tapestead key check".as_slice(), &self.0].concat()).to_string()
        )
    }
}

fn read(from: impl Read) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    from.take(LONGEST_BYTES).read_to_end(&mut bytes).map(|_| bytes)
}

fn run(program: &str, arguments: &[String], patience: Duration) -> io::Result<Vec<u8>> {
    // Its complaints might quote the key.
    let mut command = Command::new(program);
    let mut child = command
        .args(arguments)
        .stdin(Stdio::null())
        .stdout(Stdio::piped())
        .stderr(Stdio::null())
        .spawn()?;
    let (output, started) = (child.stdout.take(), Instant::now());
    let reader = std::thread::spawn(move || output.map_or(Ok(Vec::new()), read));
    loop {
        match child.try_wait()? {
            Some(status) if !status.success() => {
                return Err(io::Error::other(format!("its command ended with {status}")));
            }
            Some(_) if reader.is_finished() => {
                return reader.join().unwrap_or_else(|_| Ok(Vec::new()));
            }
            _ if started.elapsed() > patience => {
                drop(child.kill().and_then(|()| child.wait()));
                return Err(io::Error::other(format!(
                    "its command gave no answer in {} s",
                    patience.as_secs()
                )));
            }
            _ => std::thread::sleep(Duration::from_millis(10)),
        }
    }
}

impl KeySource {
    pub(crate) fn fetch(&self) -> Result<PoolKey, KeyError> {
        let bytes = match (&self.file, self.command.split_first()) {
            (Some(path), _) => std::fs::File::open(path)
                .and_then(read)
                .map_err(|error| io::Error::other(format!("{}: {error}", path.display()))),
            (None, Some((program, arguments))) => run(program, arguments, COMMAND_PATIENCE),
            (None, None) => Err(io::Error::other("it has neither a file nor a command")),
        };
        bytes
            .and_then(|bytes| PoolKey::parse(&bytes))
            .map_err(|error| KeyError::Source(self.pool.clone(), error))
    }
}

/// The pool's key, if it has one. `check` is what the tape's label says of it.
pub(crate) fn key_for(
    sources: &[KeySource],
    pool: &PoolName,
    check: Option<&str>,
) -> Result<Option<PoolKey>, KeyError> {
    match (
        sources.iter().find(|source| source.pool == *pool).map(KeySource::fetch).transpose()?,
        check,
    ) {
        (None, Some(_)) => Err(KeyError::Missing(pool.clone())),
        (Some(key), Some(check)) if key.check() != check => Err(KeyError::Wrong(pool.clone())),
        (key, _) => Ok(key),
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn a_key_is_whole_or_refused(key: [u8; KEY_BYTES], digits in 0..64_usize, odd in "[ -~é]{0,3}") {
            let (text, parse) = (Digest(key).to_string(), |bytes: &[u8]| PoolKey::parse(bytes).ok().map(|it| it.0));
            prop_assert_eq!(parse(format!("\u{feff}{text}\r\n").as_bytes()), Some(key));
            prop_assert_eq!(parse(&key), Some(key).filter(|it| !it.is_ascii()));
            let other = format!("{}{odd}", &text[..digits]);
            prop_assert!(parse(other.as_bytes()).is_none() || other.len() >= 64 || !other.is_ascii());
        }
    }

    #[test]
    fn a_key_comes_from_a_command_and_a_bad_one_is_not_quoted() {
        let fetch = |words: [&str; 2]| {
            let source = KeySource {
                pool: "p".parse().unwrap(),
                file: None,
                command: words.map(str::to_owned).into(),
            };
            source
                .fetch()
                .map(|key| key.0)
                .map_err(|error| tapestead_common::Chain(&error).to_string())
        };
        assert_eq!(fetch(["echo", &format!("\u{feff}{}\r", "Ab".repeat(32))]), Ok([0xAB; 32]));
        let error = fetch(["printf", &"ab".repeat(16)]).unwrap_err();
        assert!(error.contains("64 hexadecimal digits") && !error.contains("abab"), "{error}");
        assert!(fetch(["false", ""]).unwrap_err().contains("its command ended"));
        assert!(
            run("sleep", &["1000".into()], Duration::ZERO)
                .unwrap_err()
                .to_string()
                .contains("no answer")
        );
    }
}
