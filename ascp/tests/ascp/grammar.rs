//! The parser and the printer.

use ampoule_ascp::{Body, Value, parse};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

const HEAD: &str = "[0199a3c0-5e10-7b42-9c01-6d2f8a41e003, ana@example.org, 2026-01-02T03:04:05Z,";
const OTHER: &str = "0199A3C05E107B429C016D2F8A41E004";

fn sample() -> String {
    format!(
        r#"{HEAD} [doc.v2, "a \"b\" \u00e9 \ud83d\ude00;]", json:{{"k": "}}", "n": [{{}}]}}] . (
    n -5, m := -5, on := true, raw + 0x00ff, bits = 0b00000001, envelope::a@b.c := uri:"x", id := {OTHER},
  )] supports {{{OTHER}}}
{HEAD} {OTHER} . (name := "")];{HEAD} {OTHER} replaces {{{OTHER}, {OTHER}}}]"#
    )
}

#[test]
fn every_form_is_read_and_printing_it_gives_the_same_tree() {
    let statements = parse(sample().as_bytes()).unwrap();
    let [Body::Declare { node, attributes, link: Some(_) }, Body::Annotate(..), Body::Connect(..)] =
        &statements.iter().map(|it| it.body.clone()).collect::<Vec<_>>()[..]
    else {
        panic!("{statements:?}");
    };
    assert_eq!(node.label, "a \"b\" \u{e9} \u{1f600};]");
    let values: Vec<_> = attributes.iter().take(5).map(|it| it.value.clone()).collect();
    assert_eq!(
        values,
        [
            Value::Integer(5),
            Value::Integer(-5),
            Value::Bool(true),
            Value::Bytes(vec![0, 255]),
            Value::Bytes(vec![1])
        ]
    );
    assert_eq!(parse(sample().replace('\n', "\r\n").as_bytes()).unwrap(), statements);
    let printed: String = statements.iter().map(ToString::to_string).collect();
    assert_eq!(parse(printed.as_bytes()).unwrap(), statements);
}

#[test]
fn an_error_gives_its_line_and_column_and_voids_the_sequence() {
    let good = format!(r#"{HEAD} ["note", "n", "p"]];"#);
    for (body, column) in [
        (r#"["note", "é" "p"]]"#, 14),
        (r#"["note", "n", {}]]"#, 15),
        (r#"["note", "n", "p"] . ()]"#, 23),
        ("]", 1),
    ] {
        let error = parse(format!("{good}\r\n{HEAD}\n{body}").as_bytes()).unwrap_err();
        assert_eq!((error.line, error.column), (3, column), "{body}");
    }
    for start in ["\u{feff}", "\u{1e}", "\0"] {
        assert!(parse(format!("{start}{good}").as_bytes()).is_err());
    }
}

#[test]
fn what_is_over_a_limit_is_refused() {
    let nested = |depth: usize| {
        format!(r#"{HEAD} [t, "n", json:{}{}]]"#, "{".repeat(depth), "}".repeat(depth))
    };
    let repeated = |count: usize| format!(r#"{HEAD} [t, "n", 1]]"#).repeat(count);
    let named = |len: usize| format!(r#"{HEAD} [{}, "n", 1]]"#, "t".repeat(len));
    let padded = |len: usize| repeated(1) + &" ".repeat(len - repeated(1).len());
    for (make, most) in [
        (&nested as &dyn Fn(usize) -> String, 64),
        (&repeated, 4096),
        (&named, 320),
        (&padded, 512 * 1024),
    ] {
        assert_eq!(
            [most, most + 1].map(|size| parse(make(size).as_bytes()).is_ok()),
            [true, false],
            "{most}"
        );
    }
}

#[test]
fn whatever_is_read_of_a_damaged_sequence_prints_to_the_same_tree() {
    let (rng, sample, mut read) = (&mut StdRng::seed_from_u64(1), sample().into_bytes(), 0);
    for _ in 0..20_000 {
        let mut bytes = sample.clone();
        for _ in 0..rng.random_range(1..4) {
            let at = rng.random_range(0..bytes.len());
            match rng.random_range(0..3) {
                0 => drop(bytes.remove(at)),
                1 => bytes[at] = rng.random(),
                _ => bytes.insert(at, sample[rng.random_range(0..sample.len())]),
            }
        }
        if let Ok(statements) = parse(&bytes) {
            let printed: String = statements.iter().map(ToString::to_string).collect();
            assert_eq!(parse(printed.as_bytes()).as_ref(), Ok(&statements), "{printed}");
            read += 1;
        }
    }
    assert!(read > 500);
}
