//! Python source that is being written.

use std::fmt::Display;

/// The text so far, and the names that it exports.
pub struct Source {
    text: String,
    depth: usize,
    exported: Vec<String>,
}

impl Source {
    pub fn new(preamble: &str) -> Self {
        Self { text: preamble.to_owned(), depth: 0, exported: Vec::new() }
    }

    pub fn line(&mut self, line: impl Display) {
        for line in line.to_string().split('\n') {
            let indent = if line.is_empty() { 0 } else { 4 * self.depth };
            self.text += &format!("{:indent$}{line}\n", "");
        }
    }

    /// Writes `head` and its colon, and what `body` writes beneath it.
    pub fn block<T>(&mut self, head: impl Display, body: impl FnOnce(&mut Self) -> T) -> T {
        self.line(format_args!("{head}:"));
        self.depth += 1;
        let value = body(self);
        self.depth -= 1;
        value
    }

    pub fn docstring(&mut self, text: Option<&str>) {
        if let Some(text) = text {
            let end = if text.contains('\n') { "\n" } else { "" };
            self.line(format_args!(r#""""{}{end}""""#, text.replace('\\', r"\\")));
        }
    }

    /// Starts the definition of a public name.
    pub fn export(&mut self, name: &str) {
        self.line("\n");
        self.exported.push(name.to_owned());
    }

    pub fn finish(mut self) -> String {
        self.exported.sort();
        self.line(format!("\n__all__ = {:#?}", self.exported));
        self.text
    }
}
