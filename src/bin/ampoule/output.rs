//! Results on standard output, and everything else on standard error.

use std::fmt::{self, Display};
use std::fs::File;
use std::io::{self, BufWriter, Read, Stdout, Write};
use std::path::Path;

use serde::Serialize;
use tracing::level_filters::LevelFilter;
use tracing_subscriber::fmt::format::Writer;
use tracing_subscriber::fmt::{FmtContext, FormatEvent, FormatFields};
use tracing_subscriber::registry::LookupSpan;

const HTML: &str = "<!doctype html";

pub type Outcome<T = ()> = Result<T, Failure>;

pub enum Failure {
    /// The cause, and what to do about it.
    Said(String),
    /// Whoever was reading has gone, as `head` does.
    OutputClosed,
    /// The user has interrupted a command that had to clean up before exiting.
    Interrupted,
}

pub struct Output {
    stdout: BufWriter<Stdout>,
    json: bool,
}

/// Writes a log record as the command's own warnings are written.
struct Plain;

impl Output {
    pub fn new(json: bool) -> Self {
        Self { stdout: BufWriter::with_capacity(64 * 1024, io::stdout()), json }
    }

    pub fn is_json(&self) -> bool {
        self.json
    }

    /// A result, in the form that was asked for.
    pub fn result(&mut self, json: impl Serialize, text: impl Display) -> Outcome {
        if self.json { self.json(json) } else { self.line(text) }
    }

    pub fn json(&mut self, value: impl Serialize) -> Outcome {
        serde_json::to_writer(&mut self.stdout, &value).map_err(|why| unwritable(why.into()))?;
        self.line("")
    }

    /// A line that is the same with and without `--json`.
    pub fn line(&mut self, text: impl Display) -> Outcome {
        crate::bar::clear();
        writeln!(self.stdout, "{text}").map_err(unwritable)
    }

    pub fn flush(&mut self) -> Outcome {
        self.stdout.flush().map_err(unwritable)
    }
}

impl Failure {
    pub fn new(message: impl Into<String>) -> Self {
        Self::Said(message.into())
    }

    pub fn file(verb: &str, path: &Path, why: impl Display) -> Self {
        Self::Said(format!("cannot {verb} {}: {why}", path.display()))
    }
}

impl From<ampoule::Error> for Failure {
    fn from(error: ampoule::Error) -> Self {
        Self::Said(crate::advice::explain(&error))
    }
}

/// Checks that a report may be written to `path`. It may replace only an empty file or an earlier HTML
/// page, and so never a kit or a bundle.
pub fn check_report(path: &Path) -> Outcome {
    let mut start = String::new();
    let folder = path.parent().filter(|folder| !folder.as_os_str().is_empty());
    if path.is_dir() || folder.is_some_and(|folder| !folder.is_dir()) {
        return Err(Failure::file("write", path, "name a file in a folder that exists"));
    } else if path.is_file() {
        let read = File::open(path)
            .and_then(|file| file.take(HTML.len() as u64).read_to_string(&mut start));
        if read.is_err() || !(start.is_empty() || start.eq_ignore_ascii_case(HTML)) {
            return Err(Failure::file("write", path, "it is not a report; give another name"));
        }
    }
    Ok(())
}

pub fn warn(text: impl Display) {
    crate::bar::clear();
    let _ = writeln!(io::stderr(), "warning: {}", ampoule::printable(&text.to_string()));
}

/// `AMPOULE_LOG` sets the level: `error`, `warn`, `info` or `debug`.
pub fn log_to_stderr() {
    let level = std::env::var("AMPOULE_LOG").ok().filter(|level| !level.is_empty());
    let level = level.and_then(|level| level.parse().ok()).unwrap_or(LevelFilter::WARN);
    let builder = tracing_subscriber::fmt().with_writer(io::stderr).with_max_level(level);
    let _ = builder.log_internal_errors(false).event_format(Plain).try_init();
}

impl<S, N> FormatEvent<S, N> for Plain
where
    S: tracing::Subscriber + for<'a> LookupSpan<'a>,
    N: for<'a> FormatFields<'a> + 'static,
{
    fn format_event(
        &self,
        cx: &FmtContext<'_, S, N>,
        mut out: Writer<'_>,
        event: &tracing::Event<'_>,
    ) -> fmt::Result {
        // Records from dependencies are dropped. We cannot vouch for them, and what matters comes back as an error.
        if !event.metadata().target().starts_with("ampoule") {
            return Ok(());
        }
        let mut fields = String::new();
        cx.format_fields(Writer::new(&mut fields), event)?;
        let level = event.metadata().level().as_str().to_lowercase().replace("warn", "warning");
        writeln!(out, "{level}: {}", ampoule::printable(&fields))
    }
}

fn unwritable(why: io::Error) -> Failure {
    match why.kind() {
        io::ErrorKind::BrokenPipe => Failure::OutputClosed,
        _ => Failure::Said(format!("cannot write to standard output: {why}")),
    }
}

impl Display for Failure {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(match self {
            Self::Said(message) => message,
            Self::OutputClosed => "the output was closed",
            Self::Interrupted => "it was interrupted",
        })
    }
}
