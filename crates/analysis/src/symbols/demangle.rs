//! Readable names from C, C++ and Rust symbols.

use cpp_demangle::{DemangleOptions, ParseOptions, Symbol};

/// What compilers append to the parts and copies of a function.
const CLONE_MARKS: &[&str] = &[
    ".cold",
    ".part.",
    ".isra.",
    ".constprop.",
    ".lto_priv.",
    ".llvm.",
    ".localalias",
    ".__uniq.",
];
const RECURSION_LIMIT: u32 = 256;

/// The symbol of the function that `symbol` is a part, copy or version of.
pub fn original(symbol: &str) -> &str {
    let marks = CLONE_MARKS.iter().chain(&["@"]).filter_map(|mark| {
        // Rust's older mangling writes `::` as `..`.
        let ends_name = |&(at, _): &(usize, _)| at > 0 && !symbol[..at].ends_with('.');
        symbol.match_indices(mark).find(ends_name)
    });
    &symbol[..marks.map(|(at, _)| at).min().unwrap_or(symbol.len())]
}

pub fn is_mangled(symbol: &str) -> bool {
    symbol.starts_with("_Z") || symbol.starts_with("_R")
}

/// The name without parameters, and the full signature if that says more.
pub fn demangle(symbol: &str) -> (String, String) {
    let symbol = original(symbol);
    if !is_mangled(symbol) {
        return (symbol.into(), String::new());
    }
    if let Ok(rust) = rustc_demangle::try_demangle(symbol) {
        return (format!("{rust:#}"), String::new());
    }
    let cpp = || {
        let options = ParseOptions::default().recursion_limit(RECURSION_LIMIT);
        let parsed = Symbol::new_with_options(symbol, &options).ok()?;
        let full = DemangleOptions::new().recursion_limit(RECURSION_LIMIT);
        let name = parsed.demangle_with_options(&full.no_params().no_return_type()).ok()?;
        Some((name, parsed.demangle_with_options(&full).ok()?))
    };
    cpp().unwrap_or_else(|| (symbol.into(), String::new()))
}

#[test]
fn symbols_of_each_language_become_names() {
    for (symbol, name) in [
        ("flush.part.0.cold", "flush"),
        ("main._omp_fn.0", "main._omp_fn.0"),
        ("memcpy@@GLIBC_2.14", "memcpy"),
        ("_ZN2db5Table6insertEPKci.isra.0", "db::Table::insert"),
        ("_ZN3app4work17h0123456789abcdefE.llvm.42", "app::work"),
        ("_ZN20_$LT$a..cold..B$GT$x1f17h0123456789abcdefE", "<a::cold::B>x::f"),
        ("_RNvCs1234_3app4work", "app::work"),
        ("_Znonsense", "_Znonsense"),
    ] {
        assert_eq!(demangle(symbol).0, name);
    }
    assert_eq!(demangle("_ZN2db5Table6insertEPKci").1, "db::Table::insert(char const*, int)");
}
