//! `twillfs codes`, from its arguments to its text.

use clap::Parser;
use serde_json::Value;

use super::CodesCommand;
use crate::code::{Code, Shape};

#[derive(Parser)]
struct Codes {
    #[command(subcommand)]
    command: CodesCommand,
}

fn run(arguments: &str) -> Result<String, String> {
    let codes = Codes::try_parse_from(["codes"].into_iter().chain(arguments.split(' ')));
    let command = codes.map_err(|error| error.to_string())?.command;
    command.run().map_err(|error| error.to_string())
}

fn json(arguments: &str) -> Value {
    serde_json::from_str(&run(&format!("{arguments} --json")).unwrap()).unwrap()
}

#[test]
fn show_prints_each_row_of_the_reference_layouts() {
    let rows = serde_json::from_str::<Vec<Value>>(include_str!("../../../tests/data/layouts.json"));
    for row in rows.unwrap() {
        let code = row["code"].as_str().unwrap();
        assert_eq!(json(&format!("show {code} --backends {}", row["backends"])), row);
    }
}

#[test]
fn show_draws_every_parity_of_every_shape() {
    for &code in Code::ALL {
        for parity in [1, 2, 3] {
            for width in Shape::widths(code, parity) {
                let arguments = format!("show {code} --backends {width} --parity {parity}");
                let chains = json(&arguments)["chains"].as_array().unwrap().len();
                assert_eq!(run(&arguments).unwrap().matches("] = ").count(), chains);
            }
        }
    }
}

#[test]
fn compare_ends_by_picking_code56_unless_another_stores_clearly_more() {
    for (backends, pick) in [(3, "code56"), (4, "pcode"), (5, "code56"), (8, "rdp"), (16, "code56")]
    {
        let arguments = format!("compare --backends {backends}");
        assert_eq!(json(&arguments)["pick"], pick);
        let report = run(&arguments).unwrap();
        assert!(report.lines().last().unwrap().starts_with(&format!("Pick {pick}: ")));
    }
}

#[test]
fn compare_lists_the_codes_that_fit() {
    let names = |arguments| {
        let comparison = json(&format!("compare --backends {arguments}"));
        let codes = comparison["codes"].as_array().unwrap().iter();
        codes.map(|entry| entry["code"].clone()).collect::<Vec<Value>>()
    };
    assert_eq!(names("7"), ["code56", "short", "pcode", "evenodd", "xcode"]);
    assert_eq!(names("6"), ["code56", "pcode", "rdp", "rdp-classic", "hcode", "hdp"]);
    assert_eq!(names("6 --parity 3"), ["code56"]);
}

#[test]
fn a_refusal_suggests_valid_arguments() {
    for (arguments, remedy) in [
        ("show short --backends 6", "5, 7, 11, 13 or 17"),
        ("show code56 --backends 0", "3 to 18"),
        ("show raid6 --backends 6", "code56, short, pcode, rdp"),
        ("show pcode --backends 6 --parity 1", "it can have 2"),
        ("show pcode --backends 6 --layout left-symmetric", "leave out --layout"),
        ("compare --backends 2", "code56 with one parity"),
        ("show rdp --backends 8 --parity 3", "only code56 can"),
        ("compare --backends 3 --parity 3", "at least 4 backends"),
        ("compare --backends 65", "2..=64"),
    ] {
        let refusal = run(arguments).unwrap_err();
        assert!(refusal.contains(remedy), "{arguments}: {refusal}");
    }
}

#[test]
fn the_manual_shows_what_the_commands_print() {
    let manual = include_str!("../../../docs/codes.md");
    let examples: Vec<&str> = manual.split("$ twillfs codes ").skip(1).collect();
    assert!(!examples.is_empty());
    for example in examples {
        let (arguments, rest) = example.split_once('\n').unwrap();
        let (shown, _) = rest.split_once("```").unwrap();
        assert!(run(arguments).unwrap().starts_with(shown), "{arguments}");
    }
}
