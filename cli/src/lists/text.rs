//! A list's bytes as text.

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};
use tapestead_common::escape;

use super::{Flaw, flaw};

pub(super) struct Text {
    /// Its lines end in `\n`.
    pub text: String,
    /// It is not Unicode, and was read as Windows-1252.
    is_guessed: bool,
}

/// With no byte-order mark, UTF-16 shows by the zero that goes with each ASCII character.
fn unmarked(bytes: &[u8]) -> &'static Encoding {
    let zeros = |start| bytes.iter().skip(start).step_by(2).filter(|&&it| it == 0).count();
    match (zeros(0), zeros(1)) {
        (_, odd) if odd * 4 > bytes.len() => UTF_16LE,
        (even, _) if even * 4 > bytes.len() => UTF_16BE,
        _ => UTF_8,
    }
}

impl Text {
    pub(super) fn decode(bytes: &[u8]) -> Result<Self, Flaw> {
        let (encoding, mark) = Encoding::for_bom(bytes).unwrap_or_else(|| (unmarked(bytes), 0));
        let (text, is_damaged) = encoding.decode_without_bom_handling(&bytes[mark..]);
        let is_guessed = is_damaged && encoding == UTF_8 && mark == 0;
        let text =
            if is_guessed { WINDOWS_1252.decode_without_bom_handling(bytes).0 } else { text };
        let ending = if text.contains('\n') { "\r\n" } else { "\r" };
        let text = text.replace(ending, "\n");
        let line_of = |at| text[..at].matches('\n').count() as u64 + 1;
        match (
            text.find('\0'),
            text.find(char::REPLACEMENT_CHARACTER).filter(|_| is_damaged && !is_guessed),
        ) {
            (Some(at), _) => {
                Err(flaw(line_of(at), "this is not text; from a spreadsheet, save it as CSV"))
            }
            (_, Some(at)) => Err(flaw(
                line_of(at),
                format_args!("this is not {} as the rest is", encoding.name()),
            )),
            _ => Ok(Self { text, is_guessed }),
        }
    }

    /// `sha256sum` writes a name's bytes as they are, so a list that is not UTF-8 may mean just those.
    pub(super) fn as_raw(&self, path: &str) -> Option<String> {
        self.is_guessed.then(|| escape(&WINDOWS_1252.encode(path).0))
    }
}
