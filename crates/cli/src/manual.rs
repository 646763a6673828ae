//! `lockprof completions` and `lockprof man`, both made from the definition of the command line.

use anyhow::{Context, Result};
use clap::{Command, CommandFactory, ValueEnum};
use clap_complete::Shell;

use crate::arguments::{Arguments, Completions, Format, Man};
use crate::text::print;

pub fn completions(options: &Completions) -> Result<()> {
    let mut script = Vec::new();
    clap_complete::generate(options.shell, &mut Arguments::command(), "lockprof", &mut script);
    // clap gives fish nothing for a positional argument.
    if options.shell == Shell::Fish {
        let formats = Format::value_variants().iter().filter_map(Format::to_possible_value);
        let formats = Vec::from_iter(formats.map(|format| format.get_name().to_owned())).join(" ");
        let when = "__fish_lockprof_using_subcommand export; and not __fish_seen_subcommand_from";
        script.extend(
            format!("complete -c lockprof -n '{when} {formats}' -f -a '{formats}'\n").bytes(),
        );
    }
    print(script)
}

fn page(command: &Command) -> Result<String> {
    let mut page = Vec::new();
    let source = concat!("lockprof ", env!("CARGO_PKG_VERSION"));
    clap_mangen::Man::new(command.clone()).source(source).render(&mut page)?;
    Ok(String::from_utf8(page)?.replace(".SH EXTRA\nExamples:\n", ".SH EXAMPLES\n.nf\n"))
}

pub fn man(options: &Man) -> Result<()> {
    let mut top = Arguments::command().disable_help_subcommand(true);
    top.build();
    let Some(directory) = &options.output else { return print(page(&top)?) };
    for command in [&top].into_iter().chain(top.get_subcommands()) {
        let path =
            directory.join(command.get_display_name().unwrap_or("lockprof")).with_extension("1");
        let text = page(command)?;
        std::fs::create_dir_all(directory)
            .and_then(|()| std::fs::write(&path, text))
            .with_context(|| format!("cannot write {}", path.display()))?;
    }
    Ok(())
}
