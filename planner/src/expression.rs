//! Site expressions: `media=disk & (country=no | country=fr) \ scratch`.
//!
//! Union, intersection and difference have one precedence and apply from left to right.

use std::collections::BTreeMap;
use std::fmt;
use std::str::FromStr;

use tapestead_common::ParseError;

const LONGEST_BYTES: usize = 4096;
const DEEPEST: usize = 32;
const ATTRIBUTE_BYTES: usize = 255;

#[derive(Debug, Clone, PartialEq)]
pub struct SiteExpression {
    first: Term,
    rest: Vec<(Operator, Term)>,
}

#[derive(Debug, Clone, PartialEq)]
enum Term {
    All,
    Group(Box<SiteExpression>),
    Test { key: String, comparison: Comparison, value: String },
}

#[derive(Debug, Clone, Copy, PartialEq)]
enum Operator {
    Union,
    Intersection,
    Difference,
}

#[derive(Debug, Clone, Copy, PartialEq)]
enum Comparison {
    Equal,
    NotEqual,
    Less,
    AtMost,
    Greater,
    AtLeast,
}

const OPERATORS: [(&str, Operator); 3] =
    [("|", Operator::Union), ("&", Operator::Intersection), ("\\", Operator::Difference)];

/// A sign stands before any sign that it starts with.
const COMPARISONS: [(&str, Comparison); 6] = [
    ("!=", Comparison::NotEqual),
    ("<=", Comparison::AtMost),
    (">=", Comparison::AtLeast),
    ("=", Comparison::Equal),
    ("<", Comparison::Less),
    (">", Comparison::Greater),
];

impl SiteExpression {
    /// A site has its own name as an attribute with the value `true`.
    pub fn matches(&self, name: &str, attributes: &BTreeMap<String, String>) -> bool {
        let test = |term: &Term| match term {
            Term::All => true,
            Term::Group(inner) => inner.matches(name, attributes),
            Term::Test { key, comparison, value } => {
                let own = (key == name).then_some("true");
                comparison.holds(own.or(attributes.get(key).map(String::as_str)), value)
            }
        };
        self.rest.iter().fold(test(&self.first), |so_far, (operator, term)| match operator {
            Operator::Union => so_far || test(term),
            Operator::Intersection => so_far && test(term),
            Operator::Difference => so_far && !test(term),
        })
    }
}

impl Comparison {
    fn holds(self, stored: Option<&str>, wanted: &str) -> bool {
        let is_truth = ["true", "false"].iter().any(|word| wanted.eq_ignore_ascii_case(word));
        let equal =
            stored.is_some_and(|it| it == wanted || is_truth && it.eq_ignore_ascii_case(wanted));
        let number = |text: &str| text.parse::<f64>().ok().filter(|number| number.is_finite());
        let numbers = |test: fn(&f64, &f64) -> bool| {
            stored.and_then(number).zip(number(wanted)).is_some_and(|(a, b)| test(&a, &b))
        };
        match self {
            Self::Equal => equal,
            Self::NotEqual => !equal,
            Self::Less => numbers(f64::lt),
            Self::AtMost => numbers(f64::le),
            Self::Greater => numbers(f64::gt),
            Self::AtLeast => numbers(f64::ge),
        }
    }
}

fn in_word(c: char) -> bool {
    !c.is_whitespace() && !c.is_control() && !r#"|&\()*=<>!,"'"#.contains(c)
}

/// Refuses an attribute that no expression could name.
pub fn check_attribute(key: &str, value: &str) -> Result<(), ParseError> {
    if key.is_empty() || key.len() > ATTRIBUTE_BYTES || !key.chars().all(in_word) {
        let reason =
            format!(r#"use 1 to {ATTRIBUTE_BYTES} bytes, without spaces or |&\()*=<>!,"'"#);
        return Err(ParseError::new("attribute key", key, reason));
    }
    let unquotable = |c: char| c.is_control() || c == '"';
    if value.is_empty() || value.len() > ATTRIBUTE_BYTES || value.contains(unquotable) {
        let reason = format!("use 1 to {ATTRIBUTE_BYTES} bytes on one line, without double quotes");
        return Err(ParseError::new("attribute value", value, reason));
    }
    Ok(())
}

/// Shows the expression with a mark under the place where it went wrong.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub struct ExpressionError {
    text: String,
    /// In characters, from 1.
    column: usize,
    reason: &'static str,
}

impl fmt::Display for ExpressionError {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { text, column, reason } = self;
        let line: String = text.chars().map(|c| if c.is_control() { ' ' } else { c }).collect();
        write!(out, "the site expression is malformed at column {column}: {reason}")?;
        write!(out, "\n    {line}\n    {:>column$}", '^')
    }
}

impl FromStr for SiteExpression {
    type Err = ExpressionError;

    fn from_str(text: &str) -> Result<Self, ExpressionError> {
        if text.len() > LONGEST_BYTES {
            let text = &text[..text.floor_char_boundary(LONGEST_BYTES)];
            return Err(Parser { text, rest: "" }.error("it is too long"));
        }
        let mut parser = Parser { text, rest: text.trim_start() };
        let expression = parser.expression(0)?;
        match parser.rest.chars().next() {
            None => Ok(expression),
            Some(')') => Err(parser.error("this ')' closes nothing")),
            Some(_) => Err(parser.error(r"expected '|' (or), '&' (and), '\' (but not) or the end")),
        }
    }
}

struct Parser<'a> {
    text: &'a str,
    /// What is left of `text`. It never starts with white space.
    rest: &'a str,
}

impl<'a> Parser<'a> {
    fn expression(&mut self, depth: usize) -> Result<SiteExpression, ExpressionError> {
        let first = self.term(depth)?;
        let mut rest = Vec::new();
        while let Some(operator) = self.one_of(&OPERATORS) {
            rest.push((operator, self.term(depth)?));
        }
        Ok(SiteExpression { first, rest })
    }

    fn term(&mut self, depth: usize) -> Result<Term, ExpressionError> {
        if depth > DEEPEST {
            return Err(self.error("the parentheses are nested too deeply"));
        }
        if self.sign("*") {
            return Ok(Term::All);
        }
        if self.sign("(") {
            let inner = self.expression(depth + 1)?;
            if !self.sign(")") {
                return Err(self.error(r"expected '|', '&', '\' or ')'"));
            }
            return Ok(Term::Group(Box::new(inner)));
        }
        let key =
            self.word().ok_or_else(|| self.error("expected a site, an attribute, '*' or '('"))?;
        let (comparison, value) = match self.one_of(&COMPARISONS) {
            Some(comparison) => (comparison, self.value()?),
            None => (Comparison::Equal, "true"),
        };
        Ok(Term::Test { key: key.to_owned(), comparison, value: value.to_owned() })
    }

    fn value(&mut self) -> Result<&'a str, ExpressionError> {
        let Some(quoted) = self.rest.strip_prefix('"') else {
            return self.word().ok_or_else(|| self.error("expected a value"));
        };
        let length = quoted.find(|c: char| c == '"' || c.is_control());
        match length.map(|length| quoted.split_at(length)) {
            Some((value, after)) if after.starts_with('"') => {
                self.take(value.len() + 2);
                Ok(value)
            }
            _ => Err(self.error("this quote is not closed")),
        }
    }

    fn word(&mut self) -> Option<&'a str> {
        let length = self.rest.find(|c| !in_word(c)).unwrap_or(self.rest.len());
        (length > 0).then(|| self.take(length))
    }

    fn one_of<T: Copy>(&mut self, signs: &[(&str, T)]) -> Option<T> {
        signs.iter().find(|(sign, _)| self.sign(sign)).map(|&(_, meaning)| meaning)
    }

    fn sign(&mut self, sign: &str) -> bool {
        self.rest.starts_with(sign) && !self.take(sign.len()).is_empty()
    }

    fn take(&mut self, bytes: usize) -> &'a str {
        let (taken, rest) = self.rest.split_at(bytes);
        self.rest = rest.trim_start();
        taken
    }

    fn error(&self, reason: &'static str) -> ExpressionError {
        let column = self.text[..self.text.len() - self.rest.len()].chars().count() + 1;
        ExpressionError { text: self.text.to_owned(), column, reason }
    }
}
