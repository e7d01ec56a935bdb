//! What the user hands over in files, on standard input or at a prompt.

use std::fs::File;
use std::io::{self, IsTerminal, Read, Write};
use std::path::Path;

use ampoule::{HomeKey, KitFile, Login, LoginPrompt, MAX_FILE_LEN, MAX_TEXT_LEN};
use encoding_rs::Encoding;
use zeroize::Zeroizing;

use crate::options::Options;
use crate::output::{Failure, Outcome};

/// The largest file of lines. It is held in memory, so that nothing is sent unless all can be.
const MAX_LINES_LEN: usize = 1024 * 1024 * 1024;

/// The most lines that are sent at once. Each takes about 200 bytes of memory meanwhile.
const MAX_LINES: usize = 4_000_000;
const MAX_PASSPHRASE_LEN: usize = 64 * 1024;

/// A file, or standard input for `-`.
pub fn bytes(path: &Path, limit: usize) -> Outcome<Vec<u8>> {
    let (mut bytes, most) = (Vec::new(), limit as u64 + 1);
    let too_large = || {
        let (amount, unit) =
            if limit < 1 << 20 { (limit >> 10, "KiB") } else { (limit >> 20, "MiB") };
        Failure::file(
            "use",
            shown(path),
            format!("it has more than {amount} {unit}; give a smaller one"),
        )
    };
    let read = match File::open(path) {
        _ if path == Path::new("-") => io::stdin().take(most).read_to_end(&mut bytes),
        Ok(file) if file.metadata().is_ok_and(|it| it.len() >= most) => return Err(too_large()),
        opened => opened.and_then(|file| file.take(most).read_to_end(&mut bytes)),
    };
    match read.map_err(|why| Failure::file("read", shown(path), why))? {
        len if len > limit => Err(too_large()),
        _ => Ok(bytes),
    }
}

pub fn text(path: &Path, limit: usize) -> Outcome<String> {
    let bytes = Zeroizing::new(bytes(path, limit)?);
    ampoule::decode_text(&bytes).map(Into::into).ok_or_else(|| {
        Failure::file("use", shown(path), "it is not text in UTF-8 or UTF-16; save it as UTF-8")
    })
}

/// Reads the text of messages, in the encoding given. A byte-order mark overrides that encoding.
pub fn messages(path: &Path, limit: usize, encoding: Option<&'static Encoding>) -> Outcome<String> {
    let bytes = Zeroizing::new(bytes(path, limit)?);
    let (text, why) = match encoding.filter(|_| Encoding::for_bom(&bytes).is_none()) {
        Some(encoding) => (
            encoding.decode_without_bom_handling_and_without_replacement(&bytes),
            format!("it is not text in {}; give its own `--encoding`", encoding.name()),
        ),
        None => (
            ampoule::decode_text(&bytes),
            "it is not text in UTF-8 or UTF-16; save it as UTF-8, or name its code page, as in `--encoding windows-1252`".to_owned(),
        ),
    };
    text.map(Into::into).ok_or_else(|| Failure::file("use", shown(path), why))
}

/// The text of a file whose [`lines`] can all be sent.
pub fn text_of_lines(path: &Path, encoding: Option<&'static Encoding>) -> Outcome<String> {
    let text = messages(path, MAX_LINES_LEN, encoding)?;
    if lines(&text).nth(MAX_LINES).is_some() {
        return Err(Failure::file(
            "use",
            shown(path),
            "it has more than 4,000,000 lines; send it in parts",
        ));
    }
    if lines(&text).any(|line| line.len() > MAX_TEXT_LEN) {
        return Err(Failure::file(
            "use",
            shown(path),
            "a line has more than 1 MiB; send it with `--file`",
        ));
    }
    Ok(text)
}

/// The lines that are not blank, whichever system's line breaks part them.
pub fn lines(text: &str) -> impl Iterator<Item = &str> {
    text.split(['\r', '\n']).filter(|line| !line.trim().is_empty())
}

/// Opens a file to send, or standard input for `-`, and returns its size too. A source whose size is
/// unknown is read into memory first.
pub fn stream(path: &Path) -> Outcome<(u64, Box<dyn Read + Send>)> {
    let opened = File::open(path).and_then(|file| Ok((file.metadata()?, file)));
    match opened {
        Ok((it, file))
            if path != Path::new("-")
                && it.is_file()
                && (1 << 20..=MAX_FILE_LEN).contains(&it.len()) =>
        {
            Ok((it.len(), Box::new(file)))
        }
        _ => bytes(path, MAX_FILE_LEN as usize)
            .map(|data| (data.len() as u64, Box::new(io::Cursor::new(data)) as _)),
    }
}

/// Where a passphrase comes from.
pub struct Source {
    /// What it is for.
    of: &'static str,
    variable: &'static str,
    flag: &'static str,
    prompt: &'static str,
}

const PASSPHRASE: Source = Source {
    of: "kit",
    variable: "AMPOULE_PASSPHRASE",
    flag: "--passphrase-file",
    prompt: "Passphrase of the kit",
};
pub const NEW_PASSPHRASE: Source = Source {
    of: "kit",
    variable: "AMPOULE_NEW_PASSPHRASE",
    flag: "--new-passphrase-file",
    prompt: "New passphrase",
};
const HOME_PASSPHRASE: Source = Source {
    of: "home",
    variable: "AMPOULE_HOME_PASSPHRASE",
    flag: "--home-passphrase-file",
    prompt: "Passphrase of the home",
};
pub const NEW_HOME_PASSPHRASE: Source = Source {
    of: "home",
    variable: "AMPOULE_NEW_HOME_PASSPHRASE",
    flag: "--new-home-passphrase-file",
    prompt: "New passphrase",
};

/// The key of a locked home. The passphrase of a `new` lock is asked for twice.
pub fn home_key(options: &Options, new: bool) -> Outcome<HomeKey> {
    let passphrase = passphrase(options.home_passphrase_file.as_deref(), HOME_PASSPHRASE, new)?;
    Ok(HomeKey::from_passphrase(&Zeroizing::new(passphrase))?)
}

/// A kit and its passphrase. The passphrase of a `new` one is asked for twice.
pub fn kit(options: &Options, path: &Path, new: bool) -> Outcome<KitFile> {
    Ok(KitFile::new(path, passphrase_of_kit(options, new)?))
}

pub fn passphrase_of_kit(options: &Options, new: bool) -> Outcome<String> {
    passphrase(options.passphrase_file.as_deref(), PASSPHRASE, new)
}

pub fn passphrase(
    file: Option<&Path>,
    Source { of, variable, flag, prompt }: Source,
    twice: bool,
) -> Outcome<String> {
    let missing =
        || Failure::new(format!("the {of} needs a passphrase; set {variable} or give `{flag}`"));
    let ask = |prompt| rpassword::prompt_password(format!("{prompt}: ")).map_err(|_| missing());
    match (file, std::env::var_os(variable).filter(|it| !it.is_empty())) {
        (Some(file), _) => text(file, MAX_PASSPHRASE_LEN),
        (None, Some(value)) => value
            .into_string()
            .map_err(|_| Failure::new(format!("{variable} is not text in UTF-8; set it again"))),
        (None, None) if io::stderr().is_terminal() => {
            let passphrase = ask(prompt)?;
            if twice && *Zeroizing::new(ask("The same again")?) != passphrase {
                return Err(Failure::new("the two passphrases differ; try again"));
            }
            Ok(passphrase)
        }
        (None, None) => Err(missing()),
    }
}

/// Asks for a yes or no at the terminal. Without a terminal, as in a script, the answer is yes.
pub fn agrees(question: &str) -> bool {
    !has_terminal() || answer(&format!("{question} [y/N]")).is_some_and(|it| is_yes(&it))
}

pub fn is_yes(answer: &str) -> bool {
    matches!(&*answer.to_lowercase(), "y" | "yes")
}

/// Asks for a line at the terminal. A blank one is no answer.
pub fn answer(question: &str) -> Option<String> {
    let (_, mut answer) = (write!(io::stderr(), "{question} "), String::new());
    io::stdin().read_line(&mut answer).ok()?;
    Some(answer.trim().to_owned()).filter(|answer| !answer.is_empty())
}

pub fn has_terminal() -> bool {
    io::stdin().is_terminal() && io::stderr().is_terminal()
}

/// A login whose prompt goes to standard error.
pub fn login(device_code: bool) -> Login {
    let show = |prompt: &LoginPrompt| {
        let code =
            prompt.code.as_ref().map(|code| format!(", with the code {code}")).unwrap_or_default();
        let _ = writeln!(io::stderr(), "Log in within five minutes{code}, at\n{}", prompt.url);
    };
    if device_code { Login::device_code(show) } else { Login::browser(show) }
}

pub fn shown(path: &Path) -> &Path {
    if path == Path::new("-") { Path::new("standard input") } else { path }
}
