//! Results on standard output, as text or as JSON, and notes on standard error.

use std::fmt::{Display, Write as _};
use std::io::{self, IsTerminal, Write};

use anyhow::{Result, bail};
use serde::Serialize;
pub(crate) use tapestead_common::printable;
use unicode_width::UnicodeWidthStr;

use crate::exit::{OutputClosed, Usage};

/// A table's widths are taken from so many rows at a time, so that a listing streams.
const ROWS_AT_ONCE: usize = 1000;

#[derive(Clone, Copy)]
pub(crate) struct Output {
    pub json: bool,
    /// The user has answered every question beforehand.
    pub yes: bool,
}

/// A message on standard error. It keeps its own line breaks.
pub(crate) fn note(message: impl Display) {
    let lines: Vec<_> = message.to_string().split('\n').map(printable).collect();
    // With no standard error there is nobody to tell.
    drop(writeln!(io::stderr(), "{}", lines.join("\n")));
}

pub(crate) fn or_dash(value: Option<impl Display>) -> String {
    value.map_or_else(|| "-".to_owned(), |value| value.to_string())
}

pub(crate) fn joined(items: impl IntoIterator<Item = impl Display>) -> String {
    items.into_iter().map(|item| item.to_string()).collect::<Vec<_>>().join(", ")
}

fn write(text: &str) -> Result<()> {
    io::stdout().write_all(text.as_bytes()).map_err(unwritten)
}

pub(crate) fn unwritten(error: io::Error) -> anyhow::Error {
    match error.kind() {
        io::ErrorKind::BrokenPipe => OutputClosed.into(),
        _ => anyhow::Error::new(error).context("cannot write the output"),
    }
}

impl Output {
    /// For what cannot be undone.
    pub(crate) fn confirm(self, warning: impl Display) -> Result<()> {
        if self.yes {
            return Ok(());
        } else if !io::stdin().is_terminal() {
            bail!(Usage(format!("{warning} Pass --yes to go on.")));
        }
        note(format_args!("{warning} Go on? [y/N]"));
        let mut answer = String::new();
        io::stdin().read_line(&mut answer)?;
        if matches!(answer.trim().to_lowercase().as_str(), "y" | "yes") {
            Ok(())
        } else {
            bail!("nothing was done")
        }
    }

    /// A line for people, which JSON leaves out.
    pub(crate) fn line(self, text: impl Display) -> Result<()> {
        if self.json { Ok(()) } else { write(&(printable(text) + "\n")) }
    }

    /// One result, in both forms.
    pub(crate) fn result(self, value: &impl Serialize, text: impl Display) -> Result<()> {
        if self.json { write(&(serde_json::to_string(value)? + "\n")) } else { self.line(text) }
    }

    /// A line for each item. With none it prints nothing, not even the heading.
    pub(crate) fn table<T: Serialize, const N: usize>(
        self,
        heading: [&str; N],
        items: impl IntoIterator<Item = Result<T>>,
        cells: impl Fn(&T) -> [String; N],
    ) -> Result<()> {
        let (mut items, mut widths, mut heading) =
            (items.into_iter().peekable(), [0; N], Some(heading.map(str::to_owned)));
        while items.peek().is_some() {
            let chunk = items.by_ref().take(ROWS_AT_ONCE).collect::<Result<Vec<_>>>()?;
            let mut text = String::new();
            if self.json {
                for item in &chunk {
                    writeln!(text, "{}", serde_json::to_string(item)?)?;
                }
            } else {
                let rows: Vec<_> = heading
                    .take()
                    .into_iter()
                    .chain(chunk.iter().map(|it| cells(it).map(printable)))
                    .collect();
                for (column, width) in widths.iter_mut().enumerate() {
                    *width = rows.iter().map(|row| row[column].width()).fold(*width, usize::max);
                }
                for row in rows {
                    let padded = row
                        .iter()
                        .zip(widths)
                        .map(|(cell, width)| cell.clone() + &" ".repeat(width - cell.width() + 2));
                    writeln!(text, "{}", padded.collect::<String>().trim_end())?;
                }
            }
            write(&text)?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use tapestead_common::escape;

    use super::*;

    #[test]
    fn a_name_cannot_drive_the_terminal() {
        assert_eq!(printable(escape(b"caf\xe9 \x1b[2J\n\xe6\x97\xa5")), "caf\\xE9 \\u{1b}[2J\\n日");
    }
}
