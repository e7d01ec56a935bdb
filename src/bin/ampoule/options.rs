//! The flags that every command takes.

use std::path::PathBuf;

use clap::Args;

#[derive(Args)]
#[command(next_help_heading = "Global options")]
pub struct Options {
    /// The folder of this device or relay [default: $AMPOULE_HOME, else the platform's data folder]
    #[arg(long, global = true, value_name = "DIR")]
    pub home: Option<PathBuf>,
    /// Print results as JSON, one value to a line
    #[arg(long, global = true)]
    pub json: bool,
    /// Do not sync before and after the command
    #[arg(long, global = true)]
    pub offline: bool,
    /// Connect through this http:// or socks5:// proxy, or `none` [default: $HTTPS_PROXY, else $ALL_PROXY]
    #[arg(long, global = true, value_name = "URL", env = "AMPOULE_PROXY", hide_env_values = true)]
    pub proxy: Option<String>,
    /// Read the kit's passphrase from this file [default: $AMPOULE_PASSPHRASE, else a prompt]
    #[arg(long, global = true, value_name = "FILE")]
    pub passphrase_file: Option<PathBuf>,
    /// Read a locked home's passphrase from this file [default: $AMPOULE_HOME_PASSPHRASE, else a prompt]
    #[arg(long, global = true, value_name = "FILE")]
    pub home_passphrase_file: Option<PathBuf>,
    /// Keep all other processes out of a device's home while the command runs
    #[arg(long, global = true)]
    pub exclusive: bool,
    /// How long to wait for another process that holds a device's home
    #[arg(long, global = true, value_name = "D", default_value = "30s", value_parser = crate::values::seconds)]
    pub patience: u64,
}
