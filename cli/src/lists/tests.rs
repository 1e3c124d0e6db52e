//! The same list in many forms, and lists that must be refused.

use proptest::prelude::*;

use super::*;

const A: &str = "0cc175b9c0f1b6a831c399e269772661";
const B: &str = "92eb5ffee6ae2fec3ad71c777531578f";
const FILES: [&str; 2] = ["sub/café, 1.txt", "b.txt"];

fn filled(text: &str) -> String {
    text.replace("$A", A).replace("$B", B)
}

/// The files and digests that it stands for.
fn meaning(bytes: &[u8], purpose: Purpose<'_>) -> Result<Vec<String>, String> {
    let (rows, _) = parse(bytes, purpose).map_err(|it| it.to_string())?;
    let describe = |row: &Row| {
        let file = row.resolve(|it| FILES.contains(&it).then_some(())).unwrap();
        let digests = String::from_iter(row.digests.iter().map(|it| hex::encode(&it.bytes)));
        format!("{} {digests}", file.map_or("?", |it| it.0))
    };
    Ok(rows.iter().map(describe).collect())
}

fn encodings(text: &str) -> [Vec<u8>; 7] {
    let marked = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    [
        text.into(),
        text.replace('\n', "\r").into(),
        encoding_rs::WINDOWS_1252.encode(text).0.into(),
        text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        marked.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        marked.into(),
    ]
}

#[test]
fn a_list_of_checksums_reads_the_same_in_every_form() {
    let forms = [
        "$A  sub/café, 1.txt\n$B  b.txt\n",
        "Made on Monday\n\n$A *./sub/café, 1.txt\n# more\n$B b.txt",
        "MD5 (sub/café, 1.txt) = $A\nMD5(b.txt)= $B\n",
        "\\$A  sub\\\\café, 1.txt\n$B  .\\b.txt\n",
        "path,md5\n\"sub/café, 1.txt\",$A\nb.txt,$B\n",
        "sep=;\nScans, 2024;;\n;;\nSize;MD5 Checksum; File Name \n1,5;$A;sub\\café, 1.txt\n;;\n2; $B ;b.txt \n",
        "Name\tPath\tHash\nx\tC:\\Scans\\sub\\café, 1.txt\tmd5:$A\ny\tc:\\scans\\b.txt\t$B\t\t\n",
        "Datei;MD5\nsub/café, 1.txt;$A\nDatei;MD5\nb.txt;$B\n",
        "Inventory, SHA-256\npath,md5\n\"sub/café, 1.txt\",$A\nb.txt,$B\n",
        "Scans, 2024, MD5\npath;md5\nsub/café, 1.txt;$A\nb.txt;$B\n",
        "Inventory, MD5\n$A  sub/café, 1.txt\n$B  b.txt\n",
        "Scans\n$A\tsub/café, 1.txt\n$B\tb.txt\n",
    ];
    let expected = Ok(vec![format!("{} {A}", FILES[0]), format!("{} {B}", FILES[1])]);
    for text in forms.map(filled).into_iter().flat_map(|it| [it.replace(A, &A.to_uppercase()), it])
    {
        for bytes in encodings(&text) {
            assert_eq!(
                meaning(&bytes, Purpose::Checksums(Some("C:\\Scans\\"))),
                expected,
                "{text}"
            );
        }
    }
}

#[test]
fn a_list_of_names_reads_the_same_in_every_form() {
    let forms = [
        "sub/café, 1.txt\n\n./b.txt\n",
        "NAME\n\"sub\\café, 1.txt\"\nb.txt\n",
        "Wanted\nName;Who\nsub/café, 1.txt;Ana\nb.txt;\n",
    ];
    for bytes in forms.into_iter().flat_map(encodings) {
        assert_eq!(meaning(&bytes, Purpose::Names), Ok(FILES.map(|it| format!("{it} ")).into()));
    }
}

#[test]
fn an_accent_may_be_written_apart_from_its_letter() {
    assert_eq!(
        meaning("sub/cafe\u{301}, 1.txt".as_bytes(), Purpose::Names),
        Ok(vec![format!("{} ", FILES[0])])
    );
}

#[test]
fn what_is_unclear_is_refused_with_its_line_and_its_cause() {
    for (text, expected) in [
        ("", "line 1: it is neither"),
        ("path,md5\n", "line 1: the list has no rows"),
        ("$A  a\n\n$B\n", "line 3: it is not a digest and a path"),
        ("x$A  a\n$B  b\n", "line 1: x0cc"),
        ("SHA256 (a) = $A\n$B  b\n", "line 1: 0cc175b9c0f1b6a831c399e269772661 is no sha256"),
        ("$A  /home/ana/a\n", "line 1: /home/ana/a is an absolute path"),
        ("path,md5\na,$A\n\n\nb,\n", "line 5: it has no digest"),
        ("path;md5\na;1,23457E+31\n", "line 2: a spreadsheet has turned"),
        ("a;1,23457E+31\nb;$B\n", "line 1: a spreadsheet has turned"),
        ("md5,path\n$A,a, b\n", "line 2: it has more cells"),
        ("path,md5,note\na,$A,\"open\nb,$B,\n", "line 2: a quotation mark is not closed"),
        ("File,Name,md5\na,b,$A\n", "line 1: the paths could be in any of the columns File, Name"),
        ("a,b,$A\n", "line 1: it is unclear which column"),
        ("a,$A\npath,md5\nb,$B\n", "line 2: md5 is no MD5"),
        ("PK\u{3}\u{4}a workbook\0", "line 1: this is not text"),
    ] {
        let error = meaning(filled(text).as_bytes(), Purpose::Checksums(None)).unwrap_err();
        assert!(error.starts_with(expected), "{text}: {error}");
    }
}

#[test]
fn no_name_is_taken_in_by_a_quotation_mark_or_for_a_header_in_silence() {
    let error = meaning(b"Name;Who\na.txt;\"Ana\nb.txt;Bo\n", Purpose::Names).unwrap_err();
    assert!(error.starts_with("line 2: a quotation mark is not closed"), "{error}");
    assert_eq!(parse(b"Files/\nb.txt\n", Purpose::Names).unwrap().1, [1]);
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: proptest::test_runner::RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::with_cases(2000)
    })]

    #[test]
    fn no_line_with_a_digest_is_dropped_in_silence(
        header in "(path,md5\n|md5;name;x\n)?",
        lines in prop::collection::vec("(\\$A[ ,;\t] ?[ab\"é]{1,2}|[ab\"#]{1,2}[,;]\\$A[,;\"]?|[ab\",; ]{0,3})", 0..5),
    ) {
        let text = filled(&format!("{header}{}", lines.join("\n")));
        if let Ok((rows, titles)) = parse(text.as_bytes(), Purpose::Checksums(None)) {
            let comments = titles.iter().filter(|&&line| text.lines().nth(line as usize - 1).unwrap().contains(A));
            prop_assert_eq!(rows.len() + comments.count(), text.matches(A).count());
        }
    }
}
