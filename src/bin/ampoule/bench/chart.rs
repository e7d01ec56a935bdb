//! Bars on a logarithmic scale, as SVG.

const WIDTH: f64 = 900.0;
const LEFT: f64 = 330.0;
const RIGHT: f64 = WIDTH - 90.0;
const ROW: f64 = 26.0;
const TOP: f64 = 52.0;
const STYLE: &str = r##"role="img" font-family="sans-serif" font-size="13" fill="#24292f""##;

/// One bar. Its texts come from this program and hold no markup.
pub struct Bar {
    pub label: String,
    pub value: f64,
    /// The value in words.
    pub text: String,
    /// Whether it is drawn in the second colour.
    pub other: bool,
}

/// Draws the chart. `tick` gives the label for a power of ten on the axis.
pub fn draw(title: &str, bars: &[Bar], tick: impl Fn(f64) -> String) -> String {
    let logs = || bars.iter().map(|bar| bar.value.max(1e-12).log10());
    let low = (logs().fold(f64::MAX, f64::min) - 0.1).floor();
    let high = logs().fold(low + 1.0, f64::max).ceil();
    let x = |log: f64| LEFT + (RIGHT - LEFT) * (log - low) / (high - low);
    let height = TOP + ROW * bars.len() as f64 + 8.0;
    let mut parts = vec![
        format!(
            r#"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {WIDTH} {height}" {STYLE}>"#
        ),
        format!(r##"<title>{title}</title><rect width="{WIDTH}" height="{height}" fill="#fff"/>"##),
        format!(r#"<text x="8" y="20" font-weight="bold">{title}</text>"#),
    ];
    for power in low as i32..=high as i32 {
        let (x, name) = (x(power.into()), tick(10f64.powi(power)));
        parts.push(format!(
            r##"<line x1="{x:.0}" x2="{x:.0}" y1="46" y2="{height}" stroke="#d9dee4"/>"##
        ));
        parts.push(format!(
            r##"<text x="{x:.0}" y="40" text-anchor="middle" fill="#5b6470">{name}</text>"##
        ));
    }
    for (row, (Bar { label, text, other, .. }, log)) in bars.iter().zip(logs()).enumerate() {
        let (y, end, colour) =
            (TOP + ROW * row as f64, x(log), if *other { "#9aa4b1" } else { "#2a7de1" });
        parts.push(format!(
            r#"<text x="{}" y="{}" text-anchor="end">{label}</text>"#,
            LEFT - 8.0,
            y + 14.0
        ));
        parts.push(format!(
            r#"<rect x="{LEFT}" y="{y}" width="{:.0}" height="18" fill="{colour}"/>"#,
            end - LEFT
        ));
        parts.push(format!(r#"<text x="{:.0}" y="{}">{text}</text>"#, end + 6.0, y + 14.0));
    }
    parts.join("\n") + "\n</svg>\n"
}

/// Seconds, to three digits.
pub fn time(seconds: f64) -> String {
    let units = [(1.0, "s"), (1e-3, "ms"), (1e-6, "µs")];
    let (scale, unit) =
        units.into_iter().find(|(scale, _)| seconds >= 0.9995 * scale).unwrap_or((1e-9, "ns"));
    format!("{} {unit}", digits(seconds / scale))
}

/// Formats `value` to three digits, without trailing zeros after the point.
pub fn digits(value: f64) -> String {
    let places = if value >= 99.95 { 0 } else { 1 + usize::from(value < 9.995) };
    let text = format!("{value:.places$}");
    if places == 0 { text } else { text.trim_end_matches('0').trim_end_matches('.').to_owned() }
}
