//! The digests that lists have.

use sha2::digest::DynDigest;
use tapestead_common::Digest;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Algorithm {
    Md5,
    Sha1,
    Sha224,
    Sha256,
    Sha384,
    Sha512,
}

/// Each with its name and its number of digits.
const ALGORITHMS: [(Algorithm, &str, usize); 6] = [
    (Algorithm::Md5, "md5", 32),
    (Algorithm::Sha1, "sha1", 40),
    (Algorithm::Sha224, "sha224", 56),
    (Algorithm::Sha256, "sha256", 64),
    (Algorithm::Sha384, "sha384", 96),
    (Algorithm::Sha512, "sha512", 128),
];

impl Algorithm {
    /// From a name such as `SHA-256` or `SHA2-256`.
    pub(crate) fn named(text: &str) -> Option<Self> {
        let text = text.to_lowercase().replace("sha2-", "sha").replace(['-', '_', ' '], "");
        ALGORITHMS.iter().find(|it| it.1 == text).map(|it| it.0)
    }

    pub(crate) fn name(self) -> &'static str {
        ALGORITHMS[self as usize].1
    }

    fn hasher(self) -> Box<dyn DynDigest> {
        match self {
            Self::Md5 => Box::new(md5::Md5::default()),
            Self::Sha1 => Box::new(sha1::Sha1::default()),
            Self::Sha224 => Box::new(sha2::Sha224::default()),
            Self::Sha256 => Box::new(sha2::Sha256::default()),
            Self::Sha384 => Box::new(sha2::Sha384::default()),
            Self::Sha512 => Box::new(sha2::Sha512::default()),
        }
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Stated {
    pub algorithm: Algorithm,
    pub bytes: Vec<u8>,
}

impl Stated {
    /// Its length tells its algorithm, which must be any that is `named`.
    pub(crate) fn parse(text: &str, named: Option<Algorithm>) -> Result<Self, String> {
        let (prefixed, digits) = match text.trim().split_once(':') {
            Some((name, digits)) if Algorithm::named(name).is_some() => {
                (Algorithm::named(name), digits)
            }
            _ => (None, text.trim()),
        };
        let by_length = ALGORITHMS.iter().find(|it| it.2 == digits.len()).map(|it| it.0);
        match (hex::decode(digits).ok().zip(by_length), named.or(prefixed)) {
            (Some((bytes, algorithm)), named) if named.is_none_or(|it| it == algorithm) => {
                Ok(Self { algorithm, bytes })
            }
            _ if digits.contains(['+', '.', ','])
                && digits.replace(',', ".").parse::<f64>().is_ok() =>
            {
                Err(format!(
                    "a spreadsheet has turned the digest into the number {digits}; format its column as text"
                ))
            }
            (_, Some(named)) => Err(format!(
                "{digits:.140} is no {}, which has {} hexadecimal digits",
                named.name(),
                ALGORITHMS[named as usize].2
            )),
            _ => Err(format!("{digits:.140} is no MD5 and no SHA in hexadecimal")),
        }
    }
}

/// Hashes what is written to it with SHA-256, and with the algorithms of some stated digests.
pub(crate) struct Hashers(Vec<(Algorithm, Box<dyn DynDigest>)>);

impl Hashers {
    pub(crate) fn new<'a>(stated: impl IntoIterator<Item = &'a Stated>) -> Self {
        let algorithms = stated.into_iter().map(|it| it.algorithm).chain([Algorithm::Sha256]);
        Self(
            std::collections::BTreeSet::from_iter(algorithms)
                .into_iter()
                .map(|it| (it, it.hasher()))
                .collect(),
        )
    }

    pub(crate) fn finish(self) -> Actual {
        Actual(
            self.0
                .into_iter()
                .map(|(algorithm, it)| Stated { algorithm, bytes: it.finalize().into() })
                .collect(),
        )
    }
}

impl std::io::Write for Hashers {
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
        self.0.iter_mut().for_each(|it| it.1.update(bytes));
        Ok(bytes.len())
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}

/// What a file's digests really are.
pub(crate) struct Actual(Vec<Stated>);

impl Actual {
    pub(crate) fn only(sha256: Digest) -> Self {
        Self(vec![Stated { algorithm: Algorithm::Sha256, bytes: sha256.0.into() }])
    }

    fn of(&self, algorithm: Algorithm) -> &[u8] {
        self.0.iter().find(|it| it.algorithm == algorithm).map_or(&[], |it| &it.bytes)
    }

    pub(crate) fn sha256(&self) -> Digest {
        Digest(self.of(Algorithm::Sha256).try_into().unwrap_or_default())
    }

    /// How the first of `stated` differs that does.
    pub(crate) fn difference(&self, stated: &[Stated]) -> Option<String> {
        let Stated { algorithm, bytes } =
            stated.iter().find(|it| it.bytes != self.of(it.algorithm))?;
        let (actual, listed) = (hex::encode(self.of(*algorithm)), hex::encode(bytes));
        Some(format!("its {} is {actual}, and the list has {listed}", algorithm.name()))
    }
}
