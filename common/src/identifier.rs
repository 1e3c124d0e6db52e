//! Short names that people choose. Their alphabet is safe in a path, a URL and a site expression.

use std::fmt;
use std::str::FromStr;

use crate::ParseError;

fn check(what: &'static str, text: &str, longest: usize) -> Result<(), ParseError> {
    let allowed = |c: char| c.is_ascii_alphanumeric() || matches!(c, '.' | '_' | '-');
    let reason = if !text.starts_with(|c: char| c.is_ascii_alphanumeric()) {
        "it must start with a letter or a digit".to_owned()
    } else if !text.chars().all(allowed) {
        "use only ASCII letters, digits, '.', '_' and '-'".to_owned()
    } else if text.len() > longest {
        format!("it is longer than {longest} characters")
    } else {
        return Ok(());
    };
    Err(ParseError::new(what, text, reason))
}

macro_rules! identifier {
    ($name:ident, $what:literal, $longest:literal, $description:literal) => {
        #[doc = $description]
        #[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub struct $name(String);

        impl $name {
            pub fn as_str(&self) -> &str {
                &self.0
            }
        }

        impl FromStr for $name {
            type Err = ParseError;

            fn from_str(text: &str) -> Result<Self, ParseError> {
                check($what, text, $longest).map(|()| Self(text.to_owned()))
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
                out.pad(&self.0)
            }
        }

        crate::word::as_text!($name, $description);
    };
}

identifier!(Scope, "scope", 63, "A namespace for files and datasets.");
identifier!(AccountName, "account name", 63, "The name of an account.");
identifier!(GroupName, "group name", 63, "The name of a group of accounts.");
identifier!(SiteName, "site name", 63, "The name of a site.");
identifier!(PoolName, "pool name", 63, "The name of a pool of tapes.");
identifier!(OrganisationName, "organisation name", 63, "The name of an owner of pools.");
identifier!(ClassName, "storage class name", 63, "The name of a storage class.");
identifier!(PolicyName, "mount policy name", 63, "The name of a mount policy.");
identifier!(DriveName, "drive name", 63, "The name of a tape drive.");
identifier!(DaemonName, "daemon name", 63, "The name of an agent or a drive daemon.");
identifier!(WebhookName, "webhook name", 63, "The name of a webhook.");
identifier!(PeerName, "peer name", 63, "What this archive calls another.");
identifier!(TokenName, "token name", 63, "The name of a token, and of its daemon if it has one.");
identifier!(Barcode, "barcode", 32, "The barcode of a cartridge.");

impl Barcode {
    pub fn is_cleaning(&self) -> bool {
        self.0.starts_with("CLN")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_scope_cannot_leave_a_volume_or_shadow_its_own_folder() {
        for bad in ["", ".", "..", ".tapestead", "a/b", "a:b", "-a", "né", &"a".repeat(64)] {
            assert!(bad.parse::<Scope>().is_err(), "{bad:?}");
        }
        assert_eq!("Lab-2.raw_data".parse::<Scope>().unwrap().as_str(), "Lab-2.raw_data");
    }
}
