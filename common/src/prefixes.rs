//! Which names two peers keep in step.

use std::fmt;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::{Name, ParseError, Selector};

const MOST_PREFIXES: usize = 100;

/// The starts of names, such as `lab:` for a scope or `lab:photos`. The empty one is everything.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(try_from = "Vec<String>")]
pub struct Prefixes(Vec<String>);

impl TryFrom<Vec<String>> for Prefixes {
    type Error = ParseError;

    fn try_from(prefixes: Vec<String>) -> Result<Self, ParseError> {
        if prefixes.len() > MOST_PREFIXES {
            let reason = format!("there may be {MOST_PREFIXES} scopes and prefixes");
            return Err(ParseError::new("filter", &prefixes.join(" "), reason));
        }
        for prefix in prefixes.iter().filter(|it| !it.is_empty()) {
            prefix.parse::<Selector>()?;
        }
        Ok(prefixes.into_iter().collect())
    }
}

/// They come to be in order, and none starts with another.
impl FromIterator<String> for Prefixes {
    fn from_iter<I: IntoIterator<Item = String>>(prefixes: I) -> Self {
        let mut prefixes = Vec::from_iter(prefixes);
        prefixes.sort();
        prefixes.dedup_by(|later, earlier| later.starts_with(earlier.as_str()));
        Self(prefixes)
    }
}

impl Prefixes {
    pub fn everything() -> Self {
        Self(vec![String::new()])
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn iter(&self) -> impl Iterator<Item = &str> {
        self.0.iter().map(String::as_str)
    }

    pub fn admits(&self, name: &Name) -> bool {
        self.starts(name.as_str())
    }

    pub fn covers(&self, other: &Self) -> bool {
        other.iter().all(|it| self.starts(it))
    }

    /// The names that both admit.
    pub fn within(&self, other: &Self) -> Self {
        let ours = self.iter().filter(|it| other.starts(it));
        ours.chain(other.iter().filter(|it| self.starts(it))).map(str::to_owned).collect()
    }

    /// Those of its own that admit some name of `other`.
    pub fn touching(&self, other: &Self) -> Self {
        let touches =
            |ours: &&str| other.starts(ours) || other.iter().any(|it| it.starts_with(ours));
        self.iter().filter(touches).map(str::to_owned).collect()
    }

    fn starts(&self, text: &str) -> bool {
        self.iter().any(|prefix| text.starts_with(prefix))
    }
}

impl fmt::Display for Prefixes {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0.first().map(String::as_str) {
            None => out.write_str("nothing"),
            Some("") => out.write_str("everything"),
            Some(_) => write!(out, "{}*", self.0.join("* ")),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn of(text: &str) -> Result<Prefixes, ParseError> {
        Vec::from_iter(text.split(' ').map(str::to_owned)).try_into()
    }

    #[test]
    fn a_scope_is_no_prefix_of_another_and_overlaps_count_once() {
        let some = of("lab:a/b art: lab:a lab:c").unwrap();
        assert_eq!(some.to_string(), "art:* lab:a* lab:c*");
        assert!(!some.admits(&"artist:a".parse().unwrap()));
        let other = of("art:x lab:").unwrap();
        assert_eq!(some.within(&other).to_string(), "art:x* lab:a* lab:c*");
        assert_eq!(some.touching(&of("art:x").unwrap()).to_string(), "art:*");
        assert!(Prefixes::everything().covers(&some) && !other.covers(&some));
        assert!(of("lab").is_err() && of("lab:\0").is_err());
    }
}
