//! When a certificate ends. Only as much of its DER is read as leads there.

use std::io;
use std::path::Path;

use super::{certificates, read};
use crate::Time;

/// The tag and the content of the first value, and what follows that.
fn split(der: &[u8]) -> Option<(u8, &[u8], &[u8])> {
    let (&[tag, first], rest) = der.split_first_chunk()?;
    let (digits, rest) = rest.split_at_checked(first.checked_sub(0x80).map_or(0, usize::from))?;
    let long =
        digits.iter().try_fold(0usize, |sum, &it| Some(sum.checked_mul(256)? + usize::from(it)));
    let (content, rest) = rest.split_at_checked(if first < 0x80 { first.into() } else { long? })?;
    Some((tag, content, rest))
}

fn not_after(der: &[u8]) -> Option<Time> {
    const VERSION: u8 = 0xA0;
    const TWO_DIGIT_YEAR: u8 = 0x17;
    let signed = split(split(der)?.1)?.1;
    // Before the validity come the serial, the algorithm and the issuer.
    let before = if signed.first() == Some(&VERSION) { 4 } else { 3 };
    let validity = split((0..before).try_fold(signed, |rest, _| Some(split(rest)?.2))?)?.1;
    let (tag, text, _) = split(split(validity)?.2)?;
    let text = str::from_utf8(text).ok()?;
    let century = match tag {
        TWO_DIGIT_YEAR if text < "50" => "20",
        TWO_DIGIT_YEAR => "19",
        _ => "",
    };
    let time = jiff::civil::DateTime::strptime("%Y%m%d%H%M%SZ", format!("{century}{text}")).ok()?;
    Time::from_unix(jiff::tz::Offset::UTC.to_timestamp(time).ok()?.as_second(), 0)
}

/// Of each certificate in a file.
pub(crate) fn ends(path: &Path) -> io::Result<Vec<Time>> {
    let end =
        |der: &[u8]| not_after(der).ok_or_else(|| io::Error::other("its dates cannot be read"));
    certificates(&read(path)?)?.iter().map(|der| end(der)).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_end_is_found_in_either_form_and_a_damaged_certificate_does_no_harm() {
        for year in [2031, 2061] {
            let mut parameters = rcgen::CertificateParams::default();
            parameters.not_after = rcgen::date_time_ymd(year, 2, 3);
            let certificate = parameters.self_signed(&rcgen::KeyPair::generate().unwrap()).unwrap();
            let der = certificate.der().to_vec();
            assert_eq!(not_after(&der), format!("{year}-02-03T00:00:00Z").parse().ok());
            for at in 0..der.len() {
                assert_eq!(not_after(&der[..at]), None);
                let harmed = [&der[..at], &[0xFF], &der[at + 1..]].concat();
                assert!(not_after(&harmed).is_none_or(|it| Some(it) == not_after(&der)));
            }
        }
    }
}
