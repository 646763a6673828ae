//! Builds the agent into a shared library, and into an object for static programs, for the command
//! to embed.
//!
//! Cargo cannot yet make one package depend on another's library file, so this runs a second
//! cargo. The agent is always optimised, whatever the profile of the command around it.

use std::path::{Path, PathBuf};
use std::process::{Command, Output};
use std::{env, fs};

const FLAGS: &[&str] = &["--cfg=preload", "-Ctarget-feature=+cmpxchg16b", "-Cforce-unwind-tables"];

fn variable(name: &str) -> PathBuf {
    env::var_os(name).unwrap_or_else(|| panic!("cargo did not set {name}")).into()
}

fn quoted(path: &Path) -> String {
    let path = path.to_str().expect("cargo needs paths that are UTF-8");
    format!("\"{}\"", path.replace('\\', "\\\\").replace('"', "\\\""))
}

/// A static library around the agent. The linker runs apart because rustc cannot version symbols.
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

fn link(archive: &Path, exports: &Path, library: &Path) {
    let mut linker = linker();
    linker.args(["-shared", "-u", "pthread_mutex_lock", "-o"]).arg(library).arg(archive);
    linker.args(["-Xlinker", "--version-script", "-Xlinker"]).arg(exports);
    // Lazy binding would run the loader inside a signal handler, and the agent's calls of its own
    // hooks must not go to a library in front of it.
    linker.arg("-Wl,-z,now,-z,relro,-z,noexecstack,-z,defs,-Bsymbolic-functions");
    linker.args(["-static-libgcc", "-Wl,--gc-sections,--strip-debug,--build-id,--eh-frame-hdr"]);
    require("linking the agent, which needs glibc 2.35 or later", &run(&mut linker));
}

/// The functions that the library exports.
fn hooks(library: &Path) -> Vec<String> {
    let output =
        run(Command::new("nm").args(["-D", "--defined-only", "--format=posix"]).arg(library));
    require("listing the agent's hooks", &output);
    let text = String::from_utf8_lossy(&output.stdout);
    let functions = text.lines().filter_map(|line| line.split_once(" T "));
    functions.filter_map(|(name, _)| Some(name.split('@').next()?.into())).collect()
}

/// The same code, with its hooks named for `--wrap` and all else local, so that it cannot clash
/// with the Rust library in a program.
fn make_object(archive: &Path, script: &Path, library: &Path, out: &Path) {
    // Programs call this one by its own name.
    const MARK: &str = "lockprof_mark";
    let (object, mut hooks) = (out.join("agent.o"), hooks(library));
    let mut linker = linker();
    linker
        .args(["-r", "-nostdlib", "-Wl,--gc-sections", "-o"])
        .arg(&object)
        .arg(archive)
        .arg("-T")
        .arg(script);
    require(
        "linking the agent as an object",
        &run(linker.args(hooks.iter().flat_map(|hook| ["-u", hook]))),
    );

    hooks.retain(|hook| hook != MARK && !hook.starts_with("__asan_"));
    let mut objcopy = Command::new("objcopy");
    objcopy.args(["--strip-debug", "-R", ".group", "-R", ".llvm*", "-G", MARK]).arg(&object);
    for hook in &hooks {
        objcopy.args([format!("--redefine-sym={hook}=__wrap_{hook}"), format!("-G__wrap_{hook}")]);
    }
    require("renaming the agent's hooks", &run(&mut objcopy));
    fs::write(out.join("hooks.txt"), hooks.join("\n")).unwrap();
}

fn main() {
    let (package, out) = (variable("CARGO_MANIFEST_DIR"), variable("OUT_DIR"));
    let agent = variable("DEP_LOCKPROF_AGENT_SOURCE");
    let profile = variable("DEP_LOCKPROF_PROFILE_SOURCE");
    let (exports, script) = (package.join("agent.map"), package.join("agent.ld"));
    for input in [&agent, &profile, &exports, &script] {
        println!("cargo::rerun-if-changed={}", input.display());
    }
    fs::write(out.join("Cargo.toml"), manifest(&agent, &profile)).unwrap();
    fs::write(out.join("lib.rs"), "extern crate lockprof_agent;\n").unwrap();
    let (archive, library) = (compile(&package, &out), out.join("agent.so"));
    link(&archive, &exports, &library);
    make_object(&archive, &script, &library, &out);
}
