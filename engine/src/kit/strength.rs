//! Telling a passphrase that is plainly weak. Passing this is no proof of strength.

use std::collections::BTreeSet;

/// Argon2id slows a guess to about a tenth of a second, which short passphrases do not survive.
const MIN_LEN: usize = 12;
const MIN_DISTINCT: usize = 6;

/// What every list of guesses starts with. Each counts as one character.
const COMMON: [&str; 10] = [
    "passphrase",
    "password",
    "ampoule",
    "qwerty",
    "asdfgh",
    "letmein",
    "iloveyou",
    "abcdef",
    "123456",
    "7890",
];

/// Whether a passphrase is so short, common or repetitive that whoever finds the kit can guess it.
pub fn is_weak(passphrase: &str) -> bool {
    let lower = zeroize::Zeroizing::new(passphrase.trim().to_lowercase());
    let rest = COMMON.iter().fold(lower, |rest, word| rest.replace(word, "*").into());
    // A digit is worth about two thirds of a letter, and a character of Chinese or Japanese at least two.
    let thirds = |c: char| match c {
        '0'..='9' => 2,
        '\u{2e80}'.. => 6,
        _ => 3,
    };
    let half = rest.len() / 2;
    let is_doubled = rest.get(..half).is_some_and(|first| rest.ends_with(first));
    let worth = rest.chars().map(thirds).sum::<usize>() / if is_doubled { 6 } else { 3 };
    worth < MIN_LEN || rest.chars().collect::<BTreeSet<_>>().len() < MIN_DISTINCT
}

#[cfg(test)]
mod tests {
    use super::is_weak;

    #[test]
    fn short_common_and_repeated_passphrases_are_weak_in_any_script() {
        for weak in [
            "hunter2",
            "Password123456!",
            "aaaaaaaaaaaaaaaaaaaa",
            "19840229197103",
            "winter24winter24",
            "пароль",
        ] {
            assert!(is_weak(weak), "{weak}");
        }
        for sound in ["correct horse", "гора і річка вночі", "山川草木春夏秋"]
        {
            assert!(!is_weak(sound), "{sound}");
        }
    }
}
