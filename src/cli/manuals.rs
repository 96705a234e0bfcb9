//! `manuals`: the man pages and shell completions that a package installs.

use std::io;
use std::path::{Path, PathBuf};

use clap::CommandFactory;
use clap_complete::Shell;

use super::{Cli, Exit};
use crate::{Error, Result};

#[derive(clap::Args)]
pub struct Args {
    /// A data directory, such as /usr/local/share or ~/.local/share
    dir: PathBuf,
}

pub fn run(Args { dir }: &Args) -> Result<Exit> {
    write_all(dir).map_err(|error| Error::Failed(format!("cannot write to {dir:?}: {error}")))?;
    Ok(Exit::Done)
}

fn write_all(share: &Path) -> io::Result<()> {
    let made = |dir| std::fs::create_dir_all(share.join(dir)).map(|()| share.join(dir));
    clap_mangen::generate_to(Cli::command(), made("man/man1")?)?;
    for (shell, dir) in [
        (Shell::Bash, "bash-completion/completions"),
        (Shell::Zsh, "zsh/vendor-completions"),
        (Shell::Fish, "fish/vendor_completions.d"),
    ] {
        clap_complete::generate_to(shell, &mut Cli::command(), "frfs", made(dir)?)?;
    }
    Ok(())
}
