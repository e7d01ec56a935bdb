//! The results, as Markdown and as a chart.

use std::fmt;

use crate::chart::{self, Bar, digits, time};

#[derive(Default)]
pub struct Table {
    rows: Vec<Row>,
    /// A table of its own, below.
    pub appendix: String,
}

struct Row {
    /// Where it stands in the table.
    number: u8,
    work: String,
    own: Amount,
    against: Option<(String, f64)>,
    floor: Option<f64>,
    goal: Goal,
}

#[derive(Clone, Copy)]
pub enum Amount {
    Seconds(f64),
    Count(f64, &'static str),
}

#[derive(Clone, Copy)]
pub enum Goal {
    /// At least so many times as fast as what it is measured against.
    Faster(f64),
    /// At most so many times as long.
    Within(f64),
    /// At most this amount.
    Below(f64),
}

impl Table {
    /// A time beside another, which has a name.
    pub fn compare(
        &mut self,
        (number, work): (u8, &str),
        own: f64,
        (name, other): (&str, f64),
        floor: Option<f64>,
        goal: Goal,
    ) {
        let (own, against) = (Amount::Seconds(own), Some((name.to_owned(), other)));
        self.rows.push(Row { number, work: work.to_owned(), own, against, floor, goal });
    }

    pub fn limit(&mut self, (number, work): (u8, &str), own: f64, most: f64, unit: &'static str) {
        let (own, goal) = (Amount::Count(own, unit), Goal::Below(most));
        self.rows.push(Row {
            number,
            work: work.to_owned(),
            own,
            against: None,
            floor: None,
            goal,
        });
    }

    /// The rows that are measured against a peer.
    pub fn chart(&self) -> String {
        let mut bars = Vec::new();
        for row in self.sorted().filter(|row| matches!(row.number, 1..=4 | 10)) {
            let (Amount::Seconds(own), Some((name, other))) = (row.own, &row.against) else {
                continue;
            };
            let bar = |label, value, other| Bar { label, value, text: time(value), other };
            bars.extend([
                bar(row.work.replace('`', ""), own, false),
                bar(name.clone(), *other, true),
            ]);
        }
        chart::draw(
            "Ampoule in blue, the fastest peer in grey. Shorter is faster; the scale is logarithmic.",
            &bars,
            time,
        )
    }

    fn sorted(&self) -> impl Iterator<Item = &Row> {
        let mut rows: Vec<_> = self.rows.iter().collect();
        rows.sort_by_key(|row| row.number);
        rows.into_iter()
    }
}

impl fmt::Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(
            f,
            "| work | Ampoule | against | ratio | floor | target | met |\n|{}",
            "---|".repeat(7)
        )?;
        for Row { work, own, against, floor, goal, .. } in self.sorted() {
            let (value, own, unit) = match *own {
                Amount::Seconds(seconds) => (seconds, time(seconds), ""),
                Amount::Count(count, unit) => (count, format!("{} {unit}", digits(count)), unit),
            };
            let (against, other) = against
                .as_ref()
                .map_or((String::new(), 0.0), |(name, it)| (format!("{}, {name}", time(*it)), *it));
            let (ratio, target, met) = match *goal {
                Goal::Faster(least) => (
                    format!("{}× the speed", digits(other / value)),
                    format!("≥ {least}×"),
                    other / value >= least,
                ),
                Goal::Within(most) => (
                    format!("{}× the time", digits(value / other)),
                    format!("≤ {most}×"),
                    value / other <= most,
                ),
                Goal::Below(most) => (String::new(), format!("≤ {most} {unit}"), value <= most),
            };
            let (floor, met) =
                (floor.map(time).unwrap_or_default(), if met { "yes" } else { "**no**" });
            writeln!(f, "| {work} | {own} | {against} | {ratio} | {floor} | {target} | {met} |")?;
        }
        write!(f, "\n{}", self.appendix)
    }
}
