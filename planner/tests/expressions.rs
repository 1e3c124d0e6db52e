//! Site expressions against Rucio's answers, and against any text at all.

use std::collections::BTreeMap;

use proptest::prelude::*;
use serde_json::Value;
use tapestead_planner::{SiteExpression, check_attribute};

#[test]
fn every_recorded_case_has_its_result() {
    let cases: Value = serde_json::from_str(include_str!("site-expressions.json")).unwrap();
    let text = |value: &Value| value.as_str().map_or_else(|| value.to_string(), str::to_owned);
    let attributes = |site: &Value| -> BTreeMap<_, _> {
        site.as_object().unwrap().iter().map(|(key, value)| (key.clone(), text(value))).collect()
    };
    let sites = cases["sites"].as_object().unwrap();
    assert_eq!(cases["cases"].as_array().unwrap().len(), 52);
    for case in cases["cases"].as_array().unwrap() {
        let result = match text(&case["expression"]).parse::<SiteExpression>() {
            Ok(expression) => {
                let matching =
                    sites.iter().filter(|(name, site)| expression.matches(name, &attributes(site)));
                matching.map(|(name, _)| name.as_str()).collect()
            }
            Err(_) => Value::from("invalid"),
        };
        assert_eq!(result, case["result"], "{case}");
    }
}

#[test]
fn an_error_points_at_its_place() {
    let message = |text: &str| text.parse::<SiteExpression>().unwrap_err().to_string();
    assert_eq!(
        message("né | tier==1"),
        "the site expression is malformed at column 11: expected a value\n    né | tier==1\n              ^"
    );
    for (text, place) in
        [("", "column 1:"), ("(a|b", "column 5:"), ("a)", "column 2:"), ("a=\"b", "column 3:")]
    {
        assert!(message(text).contains(place), "{}", message(text));
    }
    assert!(message(&"(".repeat(4000)).contains("nested too deeply"));
    assert!(message(&"é".repeat(4000)).contains("too long"));
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: proptest::test_runner::RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn an_error_marks_a_place_within_the_text(text in r#"[aé1 \n|&\\()*=<>!"]{0,12}"#) {
        if let Err(error) = text.parse::<SiteExpression>() {
            let message = error.to_string();
            let lines: Vec<_> = message.lines().collect();
            prop_assert_eq!(lines.len(), 3);
            prop_assert!(lines[2].len() <= lines[1].chars().count() + 1);
        }
    }

    #[test]
    fn every_accepted_attribute_can_be_selected(key in r#"[aé.:| ]{1,3}"#, value in r#"[aé |&()"\n]{1,5}"#) {
        if check_attribute(&key, &value).is_ok() {
            let expression: SiteExpression = format!("{key}=\"{value}\"").parse().unwrap();
            prop_assert!(expression.matches("site", &BTreeMap::from([(key, value)])));
            prop_assert!(!expression.matches("site", &BTreeMap::new()));
        }
    }
}
