//! The XML of requests and replies.

use std::fmt::{Display, Write};

use roxmltree::{Document, Node, ParsingOptions};
use tapestead_common::Time;

use crate::error::{Code, Error, Result};
use crate::exchange::Reply;

pub(super) const CONTENT_TYPE: &str = "application/xml";
pub(super) const DECLARATION: &str = "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n";
const NAMESPACE: &str = "http://s3.amazonaws.com/doc/2006-03-01/";
/// Ample for 10,000 parts with their checksums.
const MOST_NODES: u32 = 250_000;

pub(super) struct Xml {
    root: &'static str,
    text: String,
}

impl Xml {
    pub(super) fn new(root: &'static str) -> Self {
        Self { root, text: format!("<{root} xmlns=\"{NAMESPACE}\">") }
    }

    /// With no namespace, as an error has it.
    pub(super) fn bare(root: &'static str) -> Self {
        Self { root, text: format!("<{root}>") }
    }

    pub(super) fn group(&mut self, name: &str, fill: impl FnOnce(&mut Self)) -> &mut Self {
        self.text.extend(["<", name, ">"]);
        fill(self);
        self.text.extend(["</", name, ">"]);
        self
    }

    pub(super) fn text(&mut self, name: &str, value: impl Display) -> &mut Self {
        self.group(name, |xml| {
            for c in value.to_string().chars() {
                match c {
                    '&' => xml.text.push_str("&amp;"),
                    '<' => xml.text.push_str("&lt;"),
                    '>' => xml.text.push_str("&gt;"),
                    ..' ' => drop(write!(xml.text, "&#x{:X};", u32::from(c))),
                    _ => xml.text.push(c),
                }
            }
        })
    }

    pub(super) fn some(&mut self, name: &str, value: Option<impl Display>) -> &mut Self {
        value.map(|value| self.text(name, value));
        self
    }

    /// In whole seconds, so that it agrees with the headers.
    pub(super) fn time(&mut self, name: &str, time: Time) -> &mut Self {
        self.text(name, format_args!("{:.3}", Time::from_millis(time.to_unix().0 * 1000)))
    }

    pub(super) fn person(&mut self, role: &str, account: impl Display) -> &mut Self {
        self.group(role, |xml| _ = xml.text("ID", &account).text("DisplayName", &account))
    }

    /// With no declaration.
    pub(super) fn finish(self) -> String {
        format!("{}</{}>", self.text, self.root)
    }

    pub(super) fn reply(self, status: u16) -> Reply {
        Reply::new(status).body(CONTENT_TYPE, DECLARATION.to_owned() + &self.finish())
    }
}

pub(super) fn malformed(why: impl Display) -> Error {
    Code::MalformedXML.because(format_args!("cannot read the request's XML: {why}"))
}

pub(super) fn read<T>(
    bytes: &[u8],
    root: &str,
    read: impl FnOnce(Node<'_, '_>) -> Result<T>,
) -> Result<T> {
    let text = str::from_utf8(bytes).map_err(malformed)?;
    if is_too_involved(text) {
        return Err(malformed("it is nested too deep, or has a comment or an odd tag"));
    }
    let options = ParsingOptions { nodes_limit: MOST_NODES, ..Default::default() };
    let document = Document::parse_with_options(text, options).map_err(malformed)?;
    match document.root_element() {
        element if element.tag_name().name() == root => read(element),
        _ => Err(malformed(format_args!("it is no {root}"))),
    }
}

/// The parser recurses, and is slow on many attributes. No client sends what could hide either from this.
fn is_too_involved(text: &str) -> bool {
    const DEEPEST: usize = 16;
    const LONGEST_TAG_BYTES: usize = 1024;
    let mut depth = 0usize;
    text.split('<').skip(1).any(|rest| {
        let tag = rest.split('>').next().unwrap_or_default();
        // Not if it has ended within a value.
        let is_whole = tag.matches('"').count() % 2 == 0
            && (!tag.contains('"') || !tag.contains('\''))
            && tag.matches('\'').count() % 2 == 0;
        let is_closed = tag.ends_with('/');
        match tag.chars().next() {
            Some('!') => return true,
            Some('?') => return !tag.ends_with('?'),
            Some('/') => depth = depth.saturating_sub(1),
            _ => depth += usize::from(!is_closed),
        }
        depth > DEEPEST || !is_whole || tag.len() > LONGEST_TAG_BYTES
    })
}

pub(super) fn children<'a, 'i>(
    node: Node<'a, 'i>,
    name: &str,
) -> impl Iterator<Item = Node<'a, 'i>> {
    node.children().filter(move |it| it.tag_name().name() == name)
}

pub(super) fn text<'a>(node: Node<'a, '_>, name: &str) -> Option<&'a str> {
    children(node, name).next().map(|it| it.text().unwrap_or_default())
}

pub(super) fn parsed<T: std::str::FromStr>(node: Node<'_, '_>, name: &str) -> Result<Option<T>> {
    let wrong = |_| malformed(format_args!("its {name} makes no sense"));
    text(node, name).map(|it| it.trim().parse().map_err(wrong)).transpose()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn no_nesting_reaches_the_parser() {
        for opening in ["<a>", "<a b=\"/>\">", "<a b='\"\"/>'>", "<a><!--</a>-->", "<a><?x ></a>?>"]
        {
            assert!(is_too_involved(&opening.repeat(100_000)), "{opening}");
        }
        assert!(is_too_involved(&format!("<a{}/>", " b='c'".repeat(1000))));
        assert!(is_too_involved(&format!("<a b='>'{}/>", " b='c'".repeat(1000))));
        assert!(!is_too_involved("<?xml version='1.0'?>\n<a xmlns=\"b\"><c/><d>'></d></a>"));
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn a_key_stays_text(key in "[a-c<>&\"' \r\n\té;#/\\]]{0,20}") {
            let mut xml = Xml::new("Root");
            xml.text("Key", &key);
            let again = read(xml.finish().as_bytes(), "Root", |it| Ok(text(it, "Key").map(str::to_owned)));
            prop_assert_eq!(again, Ok(Some(key)));
        }
    }
}
