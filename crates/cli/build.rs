//! Builds the agent into a shared library, and into an object for static programs, for the command
//! to embed.
//!
//! Cargo cannot yet make one package depend on another's library file, so this runs a second
//! cargo. The agent is always optimised, whatever the profile of the command around it.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::process::{Command, Output};
use std::{env, fs};

const FLAGS: &[&str] = &["--cfg=preload", "-Ctarget-feature=+cmpxchg16b", "-Cforce-unwind-tables"];
/// Programs call this one by its own name, so it has no version and is never wrapped.
const MARK: &str = "lockprof_mark";

fn variable(name: &str) -> PathBuf {
    env::var_os(name).unwrap_or_else(|| panic!("cargo did not set {name}")).into()
}

fn quoted(path: &Path) -> String {
    let path = path.to_str().expect("cargo needs paths that are UTF-8");
    format!("\"{}\"", path.replace('\\', "\\\\").replace('"', "\\\""))
}

/// A static library around the agent. The linker is run separately because rustc cannot version
/// symbols.
fn manifest(agent: &Path, profile: &Path) -> String {
    let (agent, profile) = (quoted(agent), quoted(profile));
    format!(
        r#"
        [workspace]
        [package]
        name = "preload"
        edition = "2024"
        [lib]
        path = "lib.rs"
        crate-type = ["staticlib"]
        [dependencies]
        lockprof-agent.path = {agent}
        [patch.crates-io]
        lockprof-profile.path = {profile}
        [profile.agent]
        inherits = "dev"
        opt-level = 3
        debug = false
        debug-assertions = false
        overflow-checks = false
        incremental = false
        panic = "abort"
        lto = "fat"
        codegen-units = 1
        "#
    )
}

fn run(command: &mut Command) -> Output {
    command.output().unwrap_or_else(|error| panic!("cannot run {command:?}: {error}"))
}

fn require(step: &str, output: &Output) {
    assert!(output.status.success(), "{step}:\n{}", String::from_utf8_lossy(&output.stderr));
}

fn compile(package: &Path, out: &Path) -> PathBuf {
    let target = variable("TARGET");
    let cargo = |options: &[&str]| {
        let mut cargo = Command::new(variable("CARGO"));
        cargo.args(["build", "--profile=agent"]).args(options);
        cargo.arg("--manifest-path").arg(out.join("Cargo.toml")).arg("--target").arg(&target);
        // Sharing either directory with the outer cargo would wait for its lock for ever.
        cargo.env("CARGO_TARGET_DIR", out.join("target"));
        cargo.env("CARGO_BUILD_BUILD_DIR", out.join("target"));
        cargo.env("CARGO_ENCODED_RUSTFLAGS", FLAGS.join("\x1f"));
        run(cargo.env_remove("RUSTFLAGS").env_remove("RUSTC_WORKSPACE_WRAPPER"))
    };

    // The outer cargo has fetched the agent's dependencies: the locked ones, unless it was told to
    // ignore the lock file.
    let lock = package.ancestors().map(|at| at.join("Cargo.lock")).find(|lock| lock.is_file());
    if let Some(lock) = lock {
        println!("cargo::rerun-if-changed={}", lock.display());
        fs::write(out.join("Cargo.lock"), fs::read(lock).unwrap()).unwrap();
    }
    let mut output = cargo(&["--offline"]);
    for options in [&["--offline"][..], &[]] {
        if !output.status.success() {
            let _ = fs::remove_file(out.join("Cargo.lock"));
            output = cargo(options);
        }
    }
    require("compiling the agent", &output);
    out.join("target").join(target).join("agent/libpreload.a")
}

fn linker() -> Command {
    Command::new(env::var_os("RUSTC_LINKER").unwrap_or("cc".into()))
}

fn objcopy() -> Command {
    let mut objcopy = Command::new("objcopy");
    objcopy.arg("--strip-debug");
    objcopy
}

/// Each hook of `agent.exports` with each of its versions.
fn parse_exports(table: &str) -> Vec<(&str, &str)> {
    let lines = table.lines().filter(|line| !line.starts_with('#') && !line.is_empty());
    let mut exports = Vec::new();
    for (versions, names) in lines.map(|line| line.split_once(": ").expect(line)) {
        for name in names.split(' ') {
            exports.extend(versions.split(' ').map(|version| (name, version)));
        }
    }
    exports
}

fn own_symbol(hook: &str) -> String {
    hook.replace('/', "_")
}

fn exported_name(hook: &str) -> &str {
    hook.split_once('/').map_or(hook, |(_, name)| name)
}

/// The crate around the agent, which gives each hook its versioned names.
fn source(exports: &[(&str, &str)]) -> String {
    let alias = |(hook, version)| {
        format!("\".symver {}, {}@{version}\",\n", own_symbol(hook), exported_name(hook))
    };
    let aliases: String = exports.iter().copied().map(alias).collect();
    format!("extern crate lockprof_agent;\nstd::arch::global_asm!({aliases});\n")
}

/// The loader lets a reference with no version bind to any symbol of the first version, so that
/// version has no hook.
fn version_script(exports: &[(&str, &str)]) -> String {
    let node = |version: &str| {
        let names = exports.iter().filter(|export| export.1 == version);
        format!(
            "{version} {{ {} }};\n",
            String::from_iter(names.map(|(hook, _)| format!("{}; ", exported_name(hook))))
        )
    };
    let versions = BTreeSet::from_iter(exports.iter().map(|export| export.1));
    format!(
        "LOCKPROF {{ global: {MARK}; local: *; }};\n{}",
        String::from_iter(versions.into_iter().map(node))
    )
}

/// Gathers what the hooks need from the archive into one object.
fn gather(archive: &Path, hooks: &BTreeSet<String>, object: &Path, options: &[&OsStr]) {
    let mut linker = linker();
    linker.args(["-r", "-nostdlib", "-Wl,--gc-sections", "-o"]).arg(object).arg(archive);
    linker
        .args(hooks.iter().map(String::as_str).chain([MARK]).flat_map(|hook| ["-u", hook]))
        .args(options);
    require("linking the agent as an object", &run(&mut linker));
}

/// The library's imports are weak and have no versions. So any glibc can load it, even one that is
/// too old for it to work in. A failure to load it would stop the program too.
fn make_library(archive: &Path, exports: &[(&str, &str)], out: &Path) {
    let [object, script, libc] = ["library.o", "agent.map", "libc.so.6"].map(|name| out.join(name));
    let hooks = BTreeSet::from_iter(exports.iter().map(|export| own_symbol(export.0)));
    gather(archive, &hooks, &object, &["-lgcc_eh".as_ref(), "-lgcc".as_ref()]);
    let imports = run(Command::new("readelf").args(["--syms", "--wide"]).arg(&object));
    require("listing the agent's imports", &imports);
    let imports = String::from_utf8_lossy(&imports.stdout);
    let imports = imports.lines().filter_map(|line| Some(line.split_once(" UND ")?.1));
    let imports = imports.filter(|name| !name.is_empty());
    let mut objcopy = objcopy();
    objcopy
        .args(imports.flat_map(|name| ["-W", name]))
        .args(hooks.iter().flat_map(|hook| ["-L", hook]));
    require("weakening the agent's imports", &run(objcopy.arg(&object)));

    // An empty library with glibc's name makes the agent depend on glibc, but on no version of it.
    let mut stub = linker();
    stub.args(["-shared", "-nostdlib", "-Wl,-soname,libc.so.6", "-xc", "/dev/null", "-o"]);
    require("making a stand-in for glibc", &run(stub.arg(&libc)));

    fs::write(&script, version_script(exports)).unwrap();
    let mut linker = linker();
    linker
        .args(["-shared", "-nodefaultlibs", "-Wl,--no-as-needed", "-o"])
        .arg(out.join("agent.so"));
    linker.args([object, libc]).args(["-Xlinker", "--version-script", "-Xlinker"]).arg(script);
    // Lazy binding would run the loader inside a signal handler. The agent changes its own symbol
    // table, which must therefore share no page with code, and counts its symbols by the System V
    // hash table.
    linker.arg("-Wl,-z,now,-z,relro,-z,noexecstack,-z,separate-code,--hash-style=both");
    linker.arg("-Wl,-Bsymbolic-functions,--gc-sections,--strip-debug,--build-id,--eh-frame-hdr");
    require("linking the agent", &run(&mut linker));
}

/// The same code, with its hooks named for `--wrap` and all else local, so that it cannot clash
/// with the Rust library in a program.
fn make_object(archive: &Path, exports: &[(&str, &str)], script: &Path, out: &Path) {
    let object = out.join("agent.o");
    // The program's link would fail if its libraries lacked a function that is wrapped.
    let everywhere = exports.iter().filter(|export| !["GLIBC_2.39", "VERSION"].contains(&export.1));
    let names = everywhere.map(|export| own_symbol(export.0));
    // Wrapping the allocator could link in glibc's beside the program's own.
    let is_allocator =
        |name: &str| name.contains("alloc") || ["free", "posix_memalign"].contains(&name);
    let hooks = BTreeSet::from_iter(
        names.filter(|name| !name.starts_with("__asan_") && !is_allocator(name)),
    );
    gather(archive, &hooks, &object, &["-T".as_ref(), script.as_ref()]);
    let mut objcopy = objcopy();
    objcopy
        .args(["-R", ".group", "-R", ".llvm*", "-G", MARK, "--wildcard", "-N", "*@*"])
        .arg(&object);
    for hook in &hooks {
        objcopy.args([format!("--redefine-sym={hook}=__wrap_{hook}"), format!("-G__wrap_{hook}")]);
    }
    require("renaming the agent's hooks", &run(&mut objcopy));
    fs::write(out.join("hooks.txt"), Vec::from_iter(hooks).join("\n")).unwrap();
}

fn main() {
    let (package, out) = (variable("CARGO_MANIFEST_DIR"), variable("OUT_DIR"));
    let agent = variable("DEP_LOCKPROF_AGENT_SOURCE");
    let profile = variable("DEP_LOCKPROF_PROFILE_SOURCE");
    let (exports, script) = (package.join("agent.exports"), package.join("agent.ld"));
    for input in [&agent, &profile, &exports, &script] {
        println!("cargo::rerun-if-changed={}", input.display());
    }
    fs::write(out.join("Cargo.toml"), manifest(&agent, &profile)).unwrap();
    let table = fs::read_to_string(exports).unwrap();
    let exports = parse_exports(&table);
    fs::write(out.join("lib.rs"), source(&exports)).unwrap();
    let archive = compile(&package, &out);
    make_library(&archive, &exports, &out);
    make_object(&archive, &exports, &script, &out);
}
