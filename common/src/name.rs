//! `scope:name`, and the reversible spelling of local names that are not UTF-8.

use std::fmt;
use std::str::FromStr;

use crate::limits::NAME_BYTES;
use crate::word::as_text;
use crate::{ParseError, Scope};

/// Linux's limit on one part of a path.
const PATH_PART_BYTES: usize = 255;

/// The byte `b` is escaped as the private-use character `ESCAPE_BASE + b`.
const ESCAPE_BASE: u32 = 0xEF00;

/// The full name of a file or dataset. It is kept exactly, and sorts by its bytes.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Name {
    text: String,
    colon: usize,
}

impl Name {
    pub fn as_str(&self) -> &str {
        &self.text
    }

    pub fn scope(&self) -> &str {
        &self.text[..self.colon]
    }

    /// What follows the colon.
    pub fn in_scope(&self) -> &str {
        &self.text[self.colon + 1..]
    }

    pub fn join(&self, relative: &str) -> Result<Self, ParseError> {
        format!("{self}/{relative}").parse()
    }

    /// Where this file goes in a folder that stands for `dataset`.
    pub fn relative_to(&self, dataset: &Self) -> &str {
        let below = self.text.strip_prefix(&dataset.text).and_then(|rest| rest.strip_prefix('/'));
        below.unwrap_or_else(|| self.in_scope())
    }

    /// `<scope>/<name>` as a relative path, if that path stands for this name and no other.
    /// A folder's name ends in a slash, which is left out.
    pub fn to_path(&self) -> Option<Vec<u8>> {
        let below = Self::plain_path(self.in_scope())?;
        Some([self.scope().as_bytes(), b"/", &below].concat())
    }

    /// The name that has a path, if any does.
    pub fn of_path(path: &[u8]) -> Option<Self> {
        let name: Self = escape(path).replacen('/', ":", 1).parse().ok()?;
        (name.to_path()? == path).then_some(name)
    }

    /// The bytes of `text` as a path, if it stays below its starting point and no other text has
    /// the same path. One final slash is left out.
    pub fn plain_path(text: &str) -> Option<Vec<u8>> {
        let text = text.strip_suffix('/').unwrap_or(text);
        let bytes = unescape(text);
        let plain =
            |part: &[u8]| !matches!(part, b"" | b"." | b"..") && part.len() <= PATH_PART_BYTES;
        let exact = !bytes.contains(&0) && escape(&bytes) == text;
        (exact && bytes.split(|&byte| byte == b'/').all(plain)).then_some(bytes)
    }
}

impl FromStr for Name {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let refuse = |reason: String| Err(ParseError::new("name", text, reason));
        let Some((scope, rest)) = text.split_once(':') else {
            return refuse("write it as SCOPE:NAME, such as lab:photos".into());
        };
        scope.parse::<Scope>()?;
        if rest.is_empty() {
            refuse("nothing follows the colon".into())
        } else if rest.contains('\0') {
            refuse("it holds a NUL character".into())
        } else if rest.len() > NAME_BYTES {
            refuse(format!("it is {} bytes long, and the limit is {NAME_BYTES}", rest.len()))
        } else {
            Ok(Self { text: text.to_owned(), colon: scope.len() })
        }
    }
}

impl fmt::Display for Name {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&self.text)
    }
}

as_text!(Name, "`scope:name`, with at most 1,024 bytes after the colon.");

/// What a listing covers: `scope:` or `scope:name`.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Selector {
    Scope(Scope),
    Name(Name),
}

impl FromStr for Selector {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        match text.split_once(':') {
            Some((scope, "")) => scope.parse().map(Self::Scope),
            _ => text.parse().map(Self::Name),
        }
    }
}

impl fmt::Display for Selector {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Scope(scope) => write!(out, "{scope}:"),
            Self::Name(name) => name.fmt(out),
        }
    }
}

as_text!(Selector, "`scope:` for a whole scope, or `scope:name` for a file or a dataset.");

fn escaped_byte(c: char) -> Option<u8> {
    let byte = u8::try_from(u32::from(c).checked_sub(ESCAPE_BASE)?).ok()?;
    (!byte.is_ascii()).then_some(byte)
}

/// Spells any bytes as text. UTF-8 stays as it is, but for the characters that serve as escapes,
/// which are themselves escaped byte by byte.
pub fn escape(bytes: &[u8]) -> String {
    let escaped = |&byte: &u8| char::from_u32(ESCAPE_BASE + u32::from(byte));
    let mut text = String::with_capacity(bytes.len());
    for chunk in bytes.utf8_chunks() {
        for c in chunk.valid().chars() {
            match escaped_byte(c) {
                None => text.push(c),
                Some(_) => {
                    text.extend(c.encode_utf8(&mut [0; 4]).as_bytes().iter().flat_map(escaped))
                }
            }
        }
        text.extend(chunk.invalid().iter().flat_map(escaped));
    }
    text
}

/// Undoes [`escape`].
pub fn unescape(text: &str) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(text.len());
    for c in text.chars() {
        match escaped_byte(c) {
            Some(byte) => bytes.push(byte),
            None => bytes.extend_from_slice(c.encode_utf8(&mut [0; 4]).as_bytes()),
        }
    }
    bytes
}

/// One line that is safe for a terminal or a page: control characters and stray bytes are spelled out.
pub fn printable(text: impl std::fmt::Display) -> String {
    let mut line = String::new();
    for chunk in unescape(&text.to_string()).utf8_chunks() {
        for c in chunk.valid().chars() {
            let reorders = matches!(c, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
            if c.is_control() || reorders { line.extend(c.escape_default()) } else { line.push(c) }
        }
        for byte in chunk.invalid() {
            line.push_str(&format!("\\x{byte:02X}"));
        }
    }
    line
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn name(text: &str) -> Name {
        text.parse().unwrap()
    }

    #[test]
    fn a_name_is_kept_exactly() {
        let odd = name("lab:a:b/ %41#?\n-é");
        assert_eq!((odd.scope(), odd.in_scope()), ("lab", "a:b/ %41#?\n-é"));
        assert_eq!(odd.to_path().unwrap(), "lab/a:b/ %41#?\n-é".as_bytes());
    }

    #[test]
    fn the_length_limit_counts_bytes_after_the_colon() {
        assert!(format!("lab:{}", "é".repeat(512)).parse::<Name>().is_ok());
        let error = format!("lab:x{}", "é".repeat(512)).parse::<Name>().unwrap_err();
        assert_eq!(error.reason(), "it is 1025 bytes long, and the limit is 1024");
    }

    #[test]
    fn no_name_reaches_outside_its_scope() {
        let long = format!("lab:{}", "x".repeat(256));
        // The last would be read back as "é", which is another name.
        for text in
            ["lab:..", "lab:a/../b", "lab:/a", "lab:a//b", "lab:./a", &long, "lab:\u{efc3}\u{efa9}"]
        {
            assert_eq!(name(text).to_path(), None, "{text:?}");
        }
        assert_eq!(name("lab:a/empty/").to_path().unwrap(), b"lab/a/empty");
        assert_eq!(name("lab:caf\u{efe9}").to_path().unwrap(), b"lab/caf\xe9");
    }

    #[test]
    fn a_file_is_relative_to_its_dataset_only_at_a_slash() {
        let dataset = name("lab:photos");
        assert_eq!(name("lab:photos/2024/a.jpg").relative_to(&dataset), "2024/a.jpg");
        assert_eq!(name("lab:photos2/a.jpg").relative_to(&dataset), "photos2/a.jpg");
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            rng_seed: proptest::test_runner::RngSeed::Fixed(1),
            ..ProptestConfig::default()
        })]

        #[test]
        fn escaping_is_reversible(parts in prop::collection::vec(prop_oneof![
            any::<u8>().prop_map(|byte| vec![byte]),
            "[a-z%é\u{ef7f}-\u{ef82}\u{efff}\u{f000}]".prop_map(String::into_bytes),
        ], 0..20)) {
            let bytes = parts.concat();
            prop_assert_eq!(unescape(&escape(&bytes)), bytes);
        }
    }
}
