//! Runs wasm-bindgen on a module, and writes the result to a folder.
//!
//! It stands in for that project's own command, whose version would have to match the lock file's by hand.

use anyhow::{Result, bail};
use wasm_bindgen_cli_support::Bindgen;

fn main() -> Result<()> {
    let arguments: Vec<_> = std::env::args().skip(1).collect();
    let [module, folder] = &arguments[..] else { bail!("give a module and a folder") };
    let mut bindgen = Bindgen::new();
    bindgen.web(true)?.input_path(module).out_name("engine").typescript(true);
    bindgen.remove_name_section(true).remove_producers_section(true);
    bindgen.omit_default_module_path(false).generate(folder)
}
