//! Generates the Python, Kotlin or Swift source of the bindings from their compiled library.
//!
//! Kotlin and Swift are UniFFI's own output, with a few [amendments](amend). Python has a [back end](python) of ours.

mod amend;
mod python;

use anyhow::{Context, Result};
use camino::Utf8PathBuf;
use clap::{Parser, ValueEnum};
use uniffi_bindgen::bindings::{GenerateOptions, TargetLanguage, generate};
use uniffi_bindgen::{BindgenLoader, ComponentInterface};

/// The arguments are those of UniFFI's program, which maturin takes this one for.
#[derive(Parser)]
enum Command {
    /// Writes one language's source. Run it in the folder of the bindings.
    Generate {
        #[arg(long)]
        language: Language,
        #[arg(long)]
        library: Utf8PathBuf,
        #[arg(long)]
        out_dir: Utf8PathBuf,
        /// Ignored: the crate's own `uniffi.toml` is read.
        #[arg(long)]
        config: Option<Utf8PathBuf>,
        /// Ignored: nothing is formatted.
        #[arg(long)]
        no_format: bool,
    },
}

#[derive(Clone, Copy, ValueEnum)]
enum Language {
    Python,
    Kotlin,
    Swift,
}

fn main() -> Result<()> {
    let Command::Generate { language, library, out_dir, .. } = Command::parse();
    let interface = load(&library)?;
    let by_uniffi = |language| {
        generate(GenerateOptions {
            languages: vec![language],
            source: library.clone(),
            out_dir: out_dir.clone(),
            metadata_no_deps: true,
            ..GenerateOptions::default()
        })
    };
    std::fs::create_dir_all(&out_dir)?;
    match language {
        Language::Python => {
            Ok(std::fs::write(out_dir.join("api.py"), python::module(&interface)?)?)
        }
        Language::Kotlin => {
            by_uniffi(TargetLanguage::Kotlin).and_then(|()| amend::kotlin(&out_dir))
        }
        Language::Swift => {
            by_uniffi(TargetLanguage::Swift).and_then(|()| amend::swift(&out_dir, &interface))
        }
    }
}

fn load(library: &Utf8PathBuf) -> Result<ComponentInterface> {
    let loader = BindgenLoader::new(Default::default(), Default::default());
    let mut interfaces = loader.load_cis(library, loader.load_metadata(library)?)?;
    let mut interface = interfaces.pop().context("the library exports nothing")?;
    interface.derive_ffi_funcs()?;
    Ok(interface)
}
