//! Fields of a reply. One that lies beyond the reply's end is absent.

pub(crate) trait Fields {
    /// A big-endian number of `width` bytes, at most 8.
    fn number(&self, at: usize, width: usize) -> Option<u64>;

    /// The same, for a field that counts bytes of the reply.
    fn length(&self, at: usize, width: usize) -> Option<usize> {
        self.number(at, width)?.try_into().ok()
    }

    /// All of it, as one number.
    fn whole_number(&self) -> Option<u64>;

    /// False if absent.
    fn flag(&self, at: usize, mask: u8) -> bool;

    /// As much of the range as there is.
    fn part(&self, at: usize, length: usize) -> &[u8];

    /// Printable ASCII up to the first NUL, without the spaces around it.
    fn text(&self, at: usize, length: usize) -> String;
}

impl Fields for [u8] {
    fn number(&self, at: usize, width: usize) -> Option<u64> {
        let bytes = self.get(at..)?.get(..width).filter(|_| width <= 8)?;
        Some(bytes.iter().fold(0, |number, &byte| number << 8 | u64::from(byte)))
    }

    fn whole_number(&self) -> Option<u64> {
        self.number(0, self.len()).filter(|_| !self.is_empty())
    }

    fn flag(&self, at: usize, mask: u8) -> bool {
        self.get(at).is_some_and(|byte| byte & mask != 0)
    }

    fn part(&self, at: usize, length: usize) -> &[u8] {
        let rest = self.get(at..).unwrap_or_default();
        rest.get(..length).unwrap_or(rest)
    }

    fn text(&self, at: usize, length: usize) -> String {
        let bytes = self.part(at, length).iter().take_while(|&&byte| byte != 0);
        let printable = |&byte: &u8| {
            if byte == b' ' || byte.is_ascii_graphic() { char::from(byte) } else { '?' }
        };
        bytes.map(printable).collect::<String>().trim().to_owned()
    }
}

/// Builds a command block or a parameter list, all zero but for the fields that are set.
#[derive(Debug, Clone)]
pub(crate) struct Layout(pub Vec<u8>);

impl Layout {
    pub(crate) fn new(length: usize) -> Self {
        Self(vec![0; length])
    }

    /// Sets a big-endian field to the low `width` bytes of `value`.
    pub(crate) fn set(self, at: usize, width: usize, value: u64) -> Self {
        self.bytes(at, &value.to_be_bytes()[8 - width..])
    }

    pub(crate) fn bytes(mut self, at: usize, bytes: &[u8]) -> Self {
        self.0[at..at + bytes.len()].copy_from_slice(bytes);
        self
    }

    /// Sets a field of text, cut or filled with spaces to `length`.
    pub(crate) fn text(self, at: usize, length: usize, text: &str) -> Self {
        self.bytes(
            at,
            &text.bytes().chain(std::iter::repeat(b' ')).take(length).collect::<Vec<_>>(),
        )
    }
}
