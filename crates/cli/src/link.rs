//! `lockprof link-flags`: what puts the agent into a program that the loader never sees.

use anyhow::Result;

use crate::arguments::LinkFlags;
use crate::unpack;

static OBJECT: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/agent.o"));
/// The functions that the object has a `__wrap_` for, one to a line.
const HOOKS: &str = include_str!(concat!(env!("OUT_DIR"), "/hooks.txt"));
/// What the OpenMP hooks call besides.
const OPENMP_QUERIES: [&str; 3] = ["omp_get_level", "omp_get_num_threads", "omp_get_thread_num"];

pub fn run(options: &LinkFlags) -> Result<()> {
    let object = unpack::install(OBJECT, "o")?;
    let is_openmp = |name: &&str| name.starts_with("GOMP_") || name.starts_with("omp_");
    let hooks = HOOKS.lines().filter(|name| options.openmp || !is_openmp(name));
    let queries = OPENMP_QUERIES.into_iter().filter(|_| options.openmp);

    // The agent refers to the real functions weakly, so each has to be asked for.
    let wanted: Vec<_> = hooks.clone().chain(queries).map(|name| format!("-u,{name}")).collect();
    let wrapped: Vec<_> = hooks.map(|name| format!("--wrap={name}")).collect();
    let (wrapped, wanted, object) = (wrapped.join(","), wanted.join(","), object.display());
    let openmp = if options.openmp { "-lgomp," } else { "" };
    // rustc names the C library before its link arguments, so it is named again after the object.
    let libraries = format!("-Bstatic,--start-group,{openmp}-lc,-lgcc_eh,-lgcc,--end-group");
    let flags = format!("-Wl,--eh-frame-hdr,{wrapped} -Wl,{wanted} {object} -Wl,{libraries}\n");
    crate::text::print(flags)
}
