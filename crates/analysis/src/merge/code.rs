//! Merging the modules, functions, frames and contexts of profiles by their names.

use lockprof_profile::file::{Frame, Function, Profile, Source};
use rustc_hash::{FxHashMap, FxHashSet};

use crate::builder::Builder;
use crate::names::base_name;

/// Where one name has several paths or addresses, the sum keeps the first.
#[derive(Default)]
pub struct Code {
    pub builder: Builder,
    /// Keyed by a module's base name, and by how many earlier modules of its profile have that
    /// name.
    modules: FxHashMap<(String, usize), u32>,
    /// A number for each base name of a source file.
    file_names: FxHashMap<String, u32>,
    /// Keyed by name, signature and the number of the source file. Those stay the same when a
    /// module is renamed or rebuilt.
    functions: FxHashMap<(String, String, u32), u32>,
    /// Keyed by the frame and its file's checksum. In the key, the frame's file is the number of
    /// its base name, and a frame that has a line has no address.
    frames: FxHashMap<(Frame, Option<u32>), u32>,
    build_ids: FxHashSet<Vec<u8>>,
    sources: FxHashSet<Source>,
}

/// Where each of a profile's entries went in the sum.
pub struct Places {
    pub modules: Vec<u32>,
    pub frames: Vec<u32>,
    pub contexts: Vec<u32>,
}

impl Code {
    /// Notes the builds of `part`'s modules, and returns whether any is new.
    pub fn has_new_build(&mut self, part: &Profile) -> bool {
        let known = self.build_ids.len();
        self.build_ids.extend(part.modules.iter().map(|module| module.build_id.clone()));
        self.build_ids.len() > known
    }

    pub fn add(&mut self, part: &Profile) -> Places {
        let Self { builder, modules, file_names, functions, frames, sources, .. } = self;
        let mut namesakes = FxHashMap::default();
        let modules: Vec<_> = (part.modules.iter())
            .map(|module| {
                let name = base_name(&module.path);
                let count = namesakes.entry(name).and_modify(|count| *count += 1).or_insert(0);
                let key = (name.to_owned(), *count);
                *modules.entry(key).or_insert_with(|| builder.module(module.clone()))
            })
            .collect();
        let names: Vec<_> = (part.files.iter())
            .map(|path| {
                let next = file_names.len() as u32;
                *file_names.entry(base_name(path).into()).or_insert(next)
            })
            .collect();
        let mut homes = vec![None; part.functions.len()];
        for frame in &part.frames {
            let home = &mut homes[frame.function as usize];
            *home = frame.file.map(|file| names[file as usize]).max(*home);
        }
        let functions: Vec<_> = (part.functions.iter().zip(homes))
            .map(|(old, home)| {
                let module = old.module.map(|module| modules[module as usize]);
                let mut add = || builder.function(Function { module, ..old.clone() });
                let key = home.map(|file| (old.name.clone(), old.signature.clone(), file));
                match key {
                    Some(key) => *functions.entry(key).or_insert_with(add),
                    None => add(),
                }
            })
            .collect();
        let checksums =
            FxHashMap::from_iter(part.sources.iter().map(|one| (one.file, one.checksum)));
        let frames: Vec<_> = (part.frames.iter())
            .map(|&old| {
                let function = functions[old.function as usize];
                let name = old.file.map(|file| names[file as usize]);
                let address = if name.is_some() && old.line > 0 { 0 } else { old.address };
                let checksum = old.file.and_then(|file| checksums.get(&file).copied());
                *frames
                    .entry((Frame { function, file: name, address, ..old }, checksum))
                    .or_insert_with(|| {
                        let file =
                            old.file.map(|file| builder.file(part.files[file as usize].clone()));
                        builder.frame(Frame { function, file, ..old })
                    })
            })
            .collect();
        for old in &part.sources {
            let source =
                Source { file: builder.file(part.files[old.file as usize].clone()), ..*old };
            builder.profile.sources.extend(sources.insert(source).then_some(source));
        }
        let mut contexts = Vec::with_capacity(part.contexts.len());
        for old in &part.contexts {
            let parent = old.parent.map(|parent| contexts[parent as usize]);
            contexts.push(builder.context(parent, frames[old.frame as usize]));
        }
        Places { modules, frames, contexts }
    }
}
