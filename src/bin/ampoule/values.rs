//! The values of flags, as they are typed and as they are shown.

use ampoule::{Role, Suite, Window};

const TIME_UNITS: [(&str, u64); 5] =
    [("w", 604_800), ("d", 86_400), ("h", 3600), ("m", 60), ("s", 1)];
const SIZE_UNITS: [(&str, u64); 8] = [
    ("", 1),
    ("b", 1),
    ("kb", 1000),
    ("mb", 1_000_000),
    ("gb", 1_000_000_000),
    ("kib", 1 << 10),
    ("mib", 1 << 20),
    ("gib", 1 << 30),
];
const SUITES: [(&str, Suite); 2] =
    [("aes256", Suite::Aes256Gcm), ("chacha20", Suite::ChaCha20Poly1305)];

/// A limit, or none.
#[derive(Clone, Copy, PartialEq)]
pub struct Limit(pub Option<u64>);

pub fn seconds(text: &str) -> Result<u64, &'static str> {
    let zero = (text.trim() == "0").then_some(0);
    zero.or_else(|| scaled(text, &TIME_UNITS)).ok_or("write a duration as 90s, 30m, 12h or 14d")
}

pub fn seconds_or_forever(text: &str) -> Result<Limit, &'static str> {
    limit(text, || scaled(text, &TIME_UNITS))
        .ok_or("write a duration as 90s, 12h or 14d, or `forever`")
}

pub fn bytes_or_unlimited(text: &str) -> Result<Limit, &'static str> {
    limit(text, || scaled(text, &SIZE_UNITS))
        .ok_or("write a size as 65536 or 64KiB, or `unlimited`")
}

pub fn message_size(text: &str) -> Result<usize, &'static str> {
    let size = scaled(text, &SIZE_UNITS).filter(|size| (1..=24_000).contains(size));
    size.map(|size| size as usize).ok_or("write a size from 1 to 24000, as 256 or 4KiB")
}

pub fn window(text: &str) -> Result<Window, &'static str> {
    text.trim().parse().ok().and_then(Window::new).ok_or("a skip window is 16 to 65536")
}

pub fn role(text: &str) -> Result<Role, &'static str> {
    let mut roles = [Role::Admin, Role::Writer, Role::Reader].into_iter();
    roles
        .find(|role| role.to_string().eq_ignore_ascii_case(text))
        .ok_or("a role is admin, writer or reader")
}

pub fn suite(text: &str) -> Result<Suite, &'static str> {
    let named = SUITES.iter().find(|(name, _)| name.eq_ignore_ascii_case(text));
    named.map(|(_, suite)| *suite).ok_or("a suite is aes256 or chacha20")
}

/// In RFC 3339, to the second.
pub fn time(time: std::time::SystemTime) -> String {
    format!("{:.0}", jiff::Timestamp::try_from(time).unwrap_or(jiff::Timestamp::MAX))
}

/// What is shown beside a message's sender: that it is a reply, is edited or is not post-quantum, and its reactions.
pub fn remarks(message: &ampoule::Message) -> impl Iterator<Item = String> {
    // A reaction is a member's text, and must not close the brackets that it stands in.
    let emoji = |text| ampoule::printable(text).replace(['(', ')'], "|");
    let reactions =
        message.reactions.iter().map(move |it| format!("{} {}", emoji(&it.emoji), it.by.len()));
    let reply = message.reply_to.map(|answered| format!("answers {:.12}", answered.id));
    let marks =
        [(message.lacks_required_protection, "not post-quantum"), (message.edited, "edited")];
    let marks = marks.into_iter().filter(|(is_due, _)| *is_due).map(|(_, mark)| mark.to_owned());
    reply.into_iter().chain(marks).chain(reactions)
}

pub fn suite_name(suite: Suite) -> &'static str {
    SUITES.iter().find(|(_, named)| *named == suite).map_or("unknown", |(name, _)| name)
}

pub fn encoding(text: &str) -> Result<&'static encoding_rs::Encoding, &'static str> {
    let find = |label: &str| encoding_rs::Encoding::for_label_no_replacement(label.as_bytes());
    let label = text.trim().to_lowercase();
    let found = find(&label)
        .or_else(|| find(&label.replace(['-', '_'], "")))
        .or_else(|| find(&label.replace('_', "-")));
    found.ok_or("expected an encoding such as windows-1252, iso-8859-2, koi8-r, shift_jis or gbk")
}

/// A duration in the largest unit up to days that divides it.
pub fn duration(seconds: u64) -> String {
    let unit =
        TIME_UNITS[1..].iter().find(|(_, unit)| seconds > 0 && seconds.is_multiple_of(*unit));
    unit.map_or("0s".to_owned(), |(name, unit)| format!("{}{name}", seconds / unit))
}

/// `1 message`, `2 messages`.
pub fn count(count: impl TryInto<u64>, noun: &str) -> String {
    match (
        count.try_into().unwrap_or(u64::MAX),
        noun.strip_suffix('y').filter(|it| !it.ends_with(['a', 'e', 'o'])),
    ) {
        (1, _) => format!("1 {noun}"),
        (count, Some(stem)) => format!("{count} {stem}ies"),
        (count, None) => format!("{count} {noun}s"),
    }
}

fn limit(text: &str, parse: impl FnOnce() -> Option<u64>) -> Option<Limit> {
    let none = ["forever", "unlimited", "none", "off"]
        .iter()
        .any(|it| it.eq_ignore_ascii_case(text.trim()));
    if none { Some(Limit(None)) } else { parse().map(Some).map(Limit) }
}

fn scaled(text: &str, units: &[(&str, u64)]) -> Option<u64> {
    let text = text.trim();
    let (number, unit) = text.split_at(text.bytes().take_while(u8::is_ascii_digit).count());
    let (_, scale) = units.iter().find(|(name, _)| name.eq_ignore_ascii_case(unit.trim()))?;
    number.parse::<u64>().ok()?.checked_mul(*scale)
}
