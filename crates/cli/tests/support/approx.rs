//! Building the programs that link the `sync` crate, as a user would.

use std::path::Path;
use std::sync::LazyLock;

use super::{Bench, fixture, run};

/// The path of one of the Rust fixtures, which need crates and so are built by cargo.
pub fn rust(name: &str) -> String {
    static DIRECTORY: LazyLock<String> = LazyLock::new(|| {
        let target = Path::new(env!("CARGO_TARGET_TMPDIR")).join("rust-fixture");
        let mut cargo = std::process::Command::new(env!("CARGO"));
        cargo.args(["build", "--release", "--locked", "--target-dir"]).arg(&target);
        run(cargo.current_dir(fixture("rust"))).ok();
        target.join("release").to_str().unwrap().into()
    });
    format!("{}/{name}", *DIRECTORY)
}

/// With the library installed, and each of `fixtures/approx/` in `sources` built under its own name.
pub fn installed(sources: &[&str]) -> Bench {
    let bench = Bench::new();
    let mut make = bench.command("make", &["install-library", "-C"]);
    make.arg(fixture("..")).arg(format!("PREFIX={}", bench.path("prefix").display()));
    run(make.env("CARGO_TARGET_DIR", env!("CARGO_TARGET_TMPDIR")).env_remove("DESTDIR")).ok();
    for source in sources {
        build(&bench, source, source.split('.').next().unwrap(), &[]);
    }
    bench
}

pub fn build(bench: &Bench, source: &str, name: &str, extra: &[&str]) {
    let mut query = bench.command("pkg-config", &["--cflags", "--libs", "lockprof"]);
    let flags = run(query.env("PKG_CONFIG_PATH", bench.path("prefix/lib/pkgconfig"))).ok();
    let flags: Vec<_> =
        flags.split_whitespace().chain(["-lm", "-Werror"]).chain(extra.iter().copied()).collect();
    bench.build(&format!("approx/{source}"), name, &flags);
}
