//! Profiles that no test has time to record: of hours, of a million contexts, of a thousand hosts.

use std::collections::HashMap;
use std::fs::File;
use std::path::Path;

use lockprof_profile::file::{
    self, Context, Frame, Function, Lock, Metric, Module, Profile, Run, Sample, Thread,
};

/// One process with one thread and one lock.
pub struct Invented {
    pub profile: Profile,
    frames: HashMap<String, u32>,
    contexts: HashMap<Context, u32>,
}

pub fn random(seed: u32, bound: u32) -> u32 {
    ((u64::from(seed).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32) % u64::from(bound)) as u32
}

impl Invented {
    pub fn new() -> Self {
        let (name, process) = ("app".to_owned(), "app".to_owned());
        let lock = Lock { name: "lock".into(), kind: "mutex".into(), ..Lock::default() };
        let profile = Profile {
            runs: vec![Run { command: vec!["./app".into()], ..Run::default() }],
            modules: vec![Module { path: "/app".into(), ..Module::default() }],
            files: vec!["/src/app.c".into()],
            threads: vec![Thread { pid: 7, tid: 7, name, process, count: 1, ..Thread::default() }],
            locks: vec![Lock { instances: 1, module: Some(0), ..lock }],
            ..Profile::default()
        };
        Self { profile, frames: HashMap::new(), contexts: HashMap::new() }
    }

    /// With work, and with one holder that makes one waiter wait.
    pub fn contended(wait_ns: u64, work_ns: u64) -> Self {
        let mut invented = Self::new();
        invented.add(Metric::Blame, &["main", "holder"], wait_ns);
        invented.add(Metric::Wait, &["main", "waiter"], wait_ns);
        invented.add(Metric::Work, &["main", "worker"], work_ns);
        invented
    }

    /// `contexts` in a tree about 20 deep over a twentieth as many frames, each with work, a wait and blame.
    pub fn large(contexts: u32) -> Self {
        let (mut invented, frames) = (Self::new(), contexts / 20);
        let profile = &mut invented.profile;
        for index in 0..frames {
            if index % 5 == 0 {
                let name = format!(
                    "storage::engine::Table<Key{index}, std::allocator<char> >::step_{index}"
                );
                profile.functions.push(Function { name, module: Some(0), ..Function::default() });
            }
            let function = profile.functions.len() as u32 - 1;
            profile.frames.push(Frame {
                function,
                file: Some(0),
                line: index + 1,
                ..Frame::default()
            });
        }
        for index in 0..contexts {
            let parent = index.checked_sub(1).map(|before| before / 2);
            invented.profile.contexts.push(Context { parent, frame: random(index, frames) });
            for metric in [Metric::Work, Metric::Wait, Metric::Blame] {
                invented.charge(metric, index, 1 + u64::from(random(!index, 100_000)));
            }
        }
        invented
    }

    fn charge(&mut self, metric: Metric, context: u32, value: u64) {
        let (thread, lock) = (Some(0), (metric != Metric::Work).then_some(0));
        let metric = metric as i32;
        self.profile.samples.push(Sample { metric, context, thread, lock, value, acquired: None });
    }

    /// `stack` is outermost first. Each function has one line.
    pub fn add(&mut self, metric: Metric, stack: &[&str], ns: u64) {
        let (profile, mut parent) = (&mut self.profile, None);
        for &name in stack {
            let frame = *self.frames.entry(name.into()).or_insert_with(|| {
                let (name, function) = (name.into(), profile.functions.len() as u32);
                profile.functions.push(Function { name, module: Some(0), ..Function::default() });
                profile.frames.push(Frame {
                    function,
                    file: Some(0),
                    line: function + 1,
                    ..Frame::default()
                });
                profile.frames.len() as u32 - 1
            });
            parent = Some(*self.contexts.entry(Context { parent, frame }).or_insert_with_key(
                |&context| {
                    profile.contexts.push(context);
                    profile.contexts.len() as u32 - 1
                },
            ));
        }
        self.charge(metric, parent.unwrap(), ns);
    }

    pub fn write(&self, path: &Path) {
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        file::write(&self.profile, &mut File::create(path).unwrap()).unwrap();
    }
}
