//! Publishes this crate's directory. The `lockprof` command compiles these sources a second
//! time, into the library that it preloads.

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    let directory = std::env::var("CARGO_MANIFEST_DIR").expect("cargo sets this");
    println!("cargo::metadata=source={directory}");
}
