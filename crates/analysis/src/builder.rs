//! Building a profile in which equal things are stored once.

use std::hash::Hash;

use lockprof_profile::file::{
    Context, Frame, Function, MAX_DEPTH, Metric, Module, Profile, Sample,
};
use rustc_hash::FxHashMap;

fn intern<T: Clone + Eq + Hash>(index: &mut FxHashMap<T, u32>, list: &mut Vec<T>, item: T) -> u32 {
    *index.entry(item).or_insert_with_key(|item| {
        list.push(item.clone());
        list.len() as u32 - 1
    })
}

#[derive(Default)]
pub struct Builder {
    pub profile: Profile,
    modules: FxHashMap<Module, u32>,
    files: FxHashMap<String, u32>,
    functions: FxHashMap<Function, u32>,
    frames: FxHashMap<Frame, u32>,
    contexts: FxHashMap<Context, u32>,
}

impl Builder {
    /// Adds markers and contexts to a finished profile.
    pub fn extending(profile: Profile) -> Self {
        fn index<T: Clone + Eq + Hash>(list: &[T]) -> FxHashMap<T, u32> {
            list.iter().cloned().zip(0..).collect()
        }
        let (functions, frames, contexts) =
            (index(&profile.functions), index(&profile.frames), index(&profile.contexts));
        Self {
            modules: index(&profile.modules),
            files: index(&profile.files),
            functions,
            frames,
            contexts,
            profile,
        }
    }

    /// The context of a marker beneath `context`, or `context` itself if that is as deep as one may be.
    pub fn beneath(&mut self, context: u32, marker: &str) -> u32 {
        let parent = |&context: &u32| self.profile.contexts[context as usize].parent;
        if std::iter::successors(Some(context), parent).nth(MAX_DEPTH - 1).is_some() {
            return context;
        }
        let frame = self.marker(marker);
        self.context(Some(context), frame)
    }

    /// `context` without a marker at its leaf.
    pub fn above_marker(&self, context: u32) -> u32 {
        let Context { parent, frame } = self.profile.contexts[context as usize];
        let function =
            &self.profile.functions[self.profile.frames[frame as usize].function as usize];
        parent.filter(|_| function.module.is_none()).unwrap_or(context)
    }

    /// Waiting for `lock` that no holder has. `metric` is `HandOff` or `Unattributed`.
    pub fn ownerless(&mut self, metric: Metric, lock: u32, value: u64) -> Sample {
        let name = self.profile.locks[lock as usize].name.clone();
        let root = if metric == Metric::HandOff { "[hand-off]" } else { "[unattributed]" };
        Sample {
            metric: metric as i32,
            context: self.markers(root, &[&name]),
            lock: Some(lock),
            value,
            ..Sample::default()
        }
    }

    pub fn module(&mut self, module: Module) -> u32 {
        intern(&mut self.modules, &mut self.profile.modules, module)
    }

    pub fn file(&mut self, path: String) -> u32 {
        intern(&mut self.files, &mut self.profile.files, path)
    }

    pub fn function(&mut self, function: Function) -> u32 {
        intern(&mut self.functions, &mut self.profile.functions, function)
    }

    pub fn frame(&mut self, frame: Frame) -> u32 {
        intern(&mut self.frames, &mut self.profile.frames, frame)
    }

    pub fn context(&mut self, parent: Option<u32>, frame: u32) -> u32 {
        intern(&mut self.contexts, &mut self.profile.contexts, Context { parent, frame })
    }

    /// A frame that is not code, such as `[hand-off]`.
    pub fn marker(&mut self, name: &str) -> u32 {
        let function = self.function(Function { name: name.into(), ..Function::default() });
        self.frame(Frame { function, ..Frame::default() })
    }

    /// A context of markers alone: `root`, then `rest`.
    pub fn markers(&mut self, root: &str, rest: &[&str]) -> u32 {
        let root = self.marker(root);
        rest.iter().fold(self.context(None, root), |parent, name| {
            let frame = self.marker(name);
            self.context(Some(parent), frame)
        })
    }
}
