//! Where a recording is made, on which host and as which rank, and the file name that follows.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow};
use lockprof_analysis::names;

use crate::arguments::DEFAULT_PROFILE;
use crate::text::say;

/// For the ranks of a job, which would otherwise replace each other's profiles.
const DEFAULT_FOR_RANKS: &str = "lockprof-ranks/%r.data";

/// The variables with a rank and with the job's size. Slurm's come last, since a launcher that runs
/// under Slurm passes on those of its own daemon.
const LAUNCHERS: [(&str, &str); 7] = [
    ("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"),
    ("MV2_COMM_WORLD_RANK", "MV2_COMM_WORLD_SIZE"),
    ("PMI_RANK", "PMI_SIZE"),
    ("PALS_RANKID", "PMI_SIZE"),
    ("FLUX_TASK_RANK", "FLUX_JOB_SIZE"),
    ("PMIX_RANK", "SLURM_STEP_NUM_TASKS"),
    ("SLURM_PROCID", "SLURM_STEP_NUM_TASKS"),
];

pub struct Origin {
    pub host: String,
    pub rank: Option<u32>,
    /// Zero if unknown.
    pub ranks: u32,
}

pub struct Output {
    pub file: PathBuf,
    /// What to give `-i` to see it, with the rest of its job.
    pub to_read: PathBuf,
}

impl Origin {
    pub fn here() -> Self {
        let number = |name| std::env::var(name).ok()?.trim().parse().ok();
        let job = LAUNCHERS.iter().find_map(|&(rank, size)| Some((number(rank)?, number(size))));
        Self {
            host: names::text(nix::unistd::gethostname().unwrap_or_default().as_bytes()),
            rank: job.map(|(rank, _)| rank),
            ranks: job.and_then(|(_, size)| size).unwrap_or(0),
        }
    }

    fn expand(&self, pattern: &Path) -> Result<PathBuf> {
        let (mut name, mut rest) = (Vec::new(), pattern.as_os_str().as_bytes());
        while let [first, after @ ..] = rest {
            let value = match rest {
                [b'%', b'%', ..] => Some("%".into()),
                [b'%', b'h', ..] => Some(self.host.replace('/', "_")),
                [b'%', b'p', ..] => Some(std::process::id().to_string()),
                [b'%', b'r', ..] => Some(self.rank.map(|rank| rank.to_string()).ok_or(anyhow!(
                    "-o has %r, but neither MPI nor Slurm has set a rank; start lockprof with mpirun or srun, or use %p"
                ))?),
                _ => None,
            };
            name.extend(value.as_ref().map_or(&[*first][..], String::as_bytes));
            rest = &after[usize::from(value.is_some())..];
        }
        Ok(OsStr::from_bytes(&name).into())
    }

    /// Fills in the placeholders of `-o`. A name that has any also gets its directories.
    pub fn output(&self, given: Option<&Path>) -> Result<Output> {
        let default = Path::new(if self.ranks > 1 { DEFAULT_FOR_RANKS } else { DEFAULT_PROFILE });
        let pattern = given.unwrap_or(default);
        let file = self.expand(pattern)?;
        if let Some(directory) = file.parent().filter(|_| file != pattern) {
            std::fs::create_dir_all(directory)
                .with_context(|| format!("cannot make the directory {}", directory.display()))?;
        }
        // A script may have put the rank in the name itself.
        let has = |number: u32| file.to_string_lossy().contains(&number.to_string());
        if self.rank.is_some_and(|rank| self.ranks > 1 && !has(rank) && !has(std::process::id())) {
            say(format_args!(
                "warning: the {} ranks of this job may all write {}; put %r in -o",
                self.ranks,
                file.display()
            ));
        }
        let to_read = file.parent().filter(|_| given.is_none() && self.ranks > 1).unwrap_or(&file);
        Ok(Output { to_read: to_read.into(), file })
    }
}

#[test]
fn placeholders_are_filled_once_and_other_percent_signs_stay() {
    let origin = Origin { host: "n%r/7".into(), rank: Some(12), ranks: 16 };
    let expand = |pattern: &str| origin.expand(Path::new(pattern)).unwrap();
    assert_eq!(expand("%h/%r.data"), Path::new("n%r_7/12.data"));
    assert_eq!(expand("50%.%%r.%x%"), Path::new("50%.%r.%x%"));
}
