//! `lockprof completions` and `lockprof man`, both made from the definition of the command line.

use anyhow::{Context, Result};
use clap::CommandFactory;

use crate::arguments::{Arguments, Completions, Man};
use crate::text::print;

pub fn completions(options: &Completions) -> Result<()> {
    let mut script = Vec::new();
    clap_complete::generate(options.shell, &mut Arguments::command(), "lockprof", &mut script);
    print(script)
}

pub fn man(options: &Man) -> Result<()> {
    let command = Arguments::command().disable_help_subcommand(true);
    let Some(directory) = &options.output else {
        let mut page = Vec::new();
        clap_mangen::Man::new(command).render(&mut page)?;
        return print(page);
    };
    std::fs::create_dir_all(directory)
        .and_then(|()| clap_mangen::generate_to(command, directory))
        .with_context(|| format!("cannot write the pages in {}", directory.display()))
}
