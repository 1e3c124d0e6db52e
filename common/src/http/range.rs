//! The header `Range`.

/// Empty if it lies beyond the end. `None` for what is not one range, which HTTP lets us ignore.
pub fn byte_range(header: &str, size: u64) -> Option<std::ops::Range<u64>> {
    match header.strip_prefix("bytes=")?.trim().split_once('-')? {
        ("", last) => Some(size.saturating_sub(last.parse().ok()?)..size),
        (first, "") => Some(first.parse().ok()?..size),
        (first, last) => {
            let (first, last): (u64, u64) = (first.parse().ok()?, last.parse().ok()?);
            (first <= last).then(|| first..last.saturating_add(1).min(size))
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ranges_are_read_as_http_defines_them() {
        let range = |header| {
            byte_range(header, 10).map(|range| (range.start, range.end.saturating_sub(range.start)))
        };
        assert_eq!(
            ["bytes=2-4", "bytes=2-", "bytes=-3", "bytes=8-99", "bytes=-99"].map(range),
            [(2, 3), (2, 8), (7, 3), (8, 2), (0, 10)].map(Some)
        );
        assert_eq!(["bytes=10-", "bytes=-0"].map(range), [Some((10, 0)); 2]);
        assert_eq!(["bytes=4-2", "bytes=1-2,4-5", "lines=1-2", "bytes=-"].map(range), [None; 4]);
    }
}
