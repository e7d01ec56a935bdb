//! How names are compared.

use unicode_normalization::UnicodeNormalization;

/// The form in which two names are equal if people would take them for the same: without a leading
/// `mailto:` or stray spaces, in lower case, and in Unicode's NFC.
pub fn fold(name: &str) -> String {
    let lower = name.split_whitespace().collect::<Vec<_>>().join(" ").to_lowercase();
    lower.strip_prefix("mailto:").unwrap_or(&lower).nfc().collect()
}
