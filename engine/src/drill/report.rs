//! A drill as one HTML page that needs nothing else, and holds no message's content.

use std::fmt::{self, Display, Formatter};

use super::{Drill, GroupDrill};
use crate::FactHistogram;

const STYLE: &str = include_str!("report.css");

/// The picture's geometry, in its own units.
const LABEL_WIDTH: usize = 110;
const COLUMN_WIDTH: usize = 6;
const COUNT_WIDTH: usize = 70;
const LANE_HEIGHT: usize = 26;
const BAR_HEIGHT: usize = 18;

/// Text that is escaped for an HTML element or attribute when it is displayed.
struct Text<'a>(&'a str);

/// A number with its thousands set apart.
struct Number(u64);

impl Drill {
    /// The verdict, what is missing, and each group's timeline, as a self-contained page.
    pub fn to_html(&self) -> String {
        fmt::from_fn(|f| self.page(f)).to_string()
    }

    fn page(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let (class, verdict) = match (self.is_ok(), self.missing()) {
            (true, _) => ("ok", "Nothing would be lost"),
            (false, 0) => ("lost", "The bundle is damaged"),
            (false, _) => ("lost", "A recovery would lose something"),
        };
        let (identity, source) = (Text(&self.identity), Text(&self.source));
        let started = jiff::Timestamp::try_from(self.started).unwrap_or_default();
        write!(
            f,
            r#"<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<title>Recovery drill: {verdict}</title>
<style>{STYLE}</style>
<main>
<p class="about">Recovery drill of <bdi>{identity}</bdi>, from <bdi>{source}</bdi>, at {started:.0}</p>
<h1 class="{class}">{verdict}</h1>
<dl>
"#
        )?;
        let totals = [
            ("groups", self.groups.len() as u64),
            ("facts", self.facts()),
            ("messages", self.messages()),
        ];
        for (name, value) in totals.into_iter().chain([("missing", self.missing())]) {
            writeln!(f, "<div><dt>{name}</dt><dd>{}</dd></div>", Number(value))?;
        }
        writeln!(
            f,
            "<div><dt>seconds</dt><dd>{:.1}</dd></div>\n</dl>",
            self.duration.as_secs_f64()
        )?;
        if let Some(damage) = &self.damage {
            writeln!(f, r#"<p class="lost">Export again: {}.</p>"#, Text(damage))?;
        }
        self.groups.iter().try_for_each(|group| group.section(f))?;
        writeln!(f, "</main>\n</html>")
    }
}

impl GroupDrill {
    fn section(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let (class, state) =
            if self.losses.is_empty() { ("ok", "complete") } else { ("lost", "incomplete") };
        writeln!(
            f,
            r#"<section><h2><bdi>{}</bdi> <span class="{class}">{state}</span></h2>"#,
            Text(&self.name)
        )?;
        let (messages, facts) = (Number(self.messages), Number(self.facts));
        writeln!(
            f,
            r#"<p class="about">Messages that came back: {messages}. Facts: {facts}. Id: {:.12}.</p>"#,
            self.id
        )?;
        for loss in &self.losses {
            writeln!(f, r#"<p class="lost">{}</p><ul>"#, Text(&loss.to_string()))?;
            for super::LostMessage { channel, sender, id } in &loss.examples {
                writeln!(
                    f,
                    "<li><code>{id}</code> from <bdi>{}</bdi> in <bdi>{}</bdi></li>",
                    Text(sender),
                    Text(channel)
                )?;
            }
            writeln!(f, "</ul>")?;
        }
        if self.facts > 0 {
            draw_histogram(&self.histogram, f)?;
        }
        writeln!(f, "</section>")
    }
}

/// A lane for each sort of fact, with the log running from left to right.
fn draw_histogram(histogram: &FactHistogram, f: &mut Formatter<'_>) -> fmt::Result {
    let (end, bottom) = (
        LABEL_WIDTH + FactHistogram::COLUMNS * COLUMN_WIDTH,
        histogram.lanes().len() * LANE_HEIGHT,
    );
    let (width, height) = (end + COUNT_WIDTH, bottom + LANE_HEIGHT);
    writeln!(
        f,
        r#"<svg viewBox="0 0 {width} {height}" role="img" aria-label="The journal over time">"#
    )?;
    for (lane, (name, counts)) in histogram.lanes().enumerate() {
        let (base, most) =
            ((lane + 1) * LANE_HEIGHT, counts.iter().max().map_or(1, |most| *most as usize));
        let total = Number(counts.iter().copied().map(u64::from).sum());
        write!(f, r#"<g class="lane{lane}"><text y="{base}">{name}</text>"#)?;
        write!(f, r#"<text x="{width}" y="{base}" text-anchor="end">{total}</text>"#)?;
        write!(f, r#"<line x1="{LABEL_WIDTH}" x2="{end}" y1="{base}" y2="{base}"/>"#)?;
        for (column, count) in counts.iter().enumerate().filter(|(_, count)| **count > 0) {
            let (x, bar) =
                (LABEL_WIDTH + column * COLUMN_WIDTH, (BAR_HEIGHT * *count as usize / most).max(5));
            write!(
                f,
                r#"<rect x="{x}" y="{}" width="{}" height="{bar}"/>"#,
                base - bar,
                COLUMN_WIDTH - 2
            )?;
        }
        writeln!(f, "</g>")?;
    }
    let y = height - 6;
    write!(f, r#"<text x="{LABEL_WIDTH}" y="{y}">first fact</text>"#)?;
    writeln!(f, r#"<text x="{end}" y="{y}" text-anchor="end">latest fact</text></svg>"#)
}

impl Display for Text<'_> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        crate::name::printable(self.0).chars().try_for_each(|c| match c {
            '&' | '<' | '>' | '"' | '\'' => write!(f, "&#{};", u32::from(c)),
            _ => write!(f, "{c}"),
        })
    }
}

impl Display for Number {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match self.0 {
            0..1000 => write!(f, "{}", self.0),
            large => write!(f, "{},{:03}", Self(large / 1000), large % 1000),
        }
    }
}
