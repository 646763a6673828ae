//! The phases of a run: when the threads that contend are alive.

use super::threads::Thread;

/// When it starts and ends, and the threads in it.
pub type Phase<'a> = ((u64, u64), Vec<&'a Thread>);

/// The stretches of the run in which threads that take part are alive, each with those threads.
pub fn find<'a>(threads: &'a [Thread], takes_part: &[bool]) -> Vec<Phase<'a>> {
    let chosen = threads.iter().zip(takes_part).filter(|&(_, &is_so)| is_so);
    let mut threads = Vec::from_iter(chosen.map(|(thread, _)| thread));
    threads.sort_by_key(|thread| thread.start);
    let mut phases = Vec::<Phase>::new();
    for thread in threads {
        match phases.last_mut().filter(|((_, end), _)| thread.start < *end) {
            Some(((_, end), members)) => {
                *end = thread.end.max(*end);
                members.push(thread);
            }
            None => phases.push(((thread.start, thread.end), vec![thread])),
        }
    }
    // The first thread is alone until it starts another, and again once it has joined them all.
    for ((start, end), members) in &mut phases {
        if let [first, second, ..] = members[..]
            && first.is_main
        {
            *start = second.start;
            if first.joining > 0.0 {
                *end = members[1..].iter().map(|thread| thread.end).max().unwrap_or(*end);
            }
        }
    }
    phases
}

/// How much of the thread's life is in the phases.
pub fn overlap(thread: &Thread, phases: &[Phase]) -> f64 {
    let first = phases.partition_point(|&((_, end), _)| end <= thread.start);
    let during = phases[first..].iter().take_while(|&&((start, _), _)| start < thread.end);
    during
        .map(|&((start, end), _)| {
            end.min(thread.end).saturating_sub(start.max(thread.start)) as f64
        })
        .sum()
}

/// `edges` are the times at which threads start (1) and end (-1).
pub fn most_at_once(mut edges: Vec<(u64, i32)>) -> f64 {
    edges.sort_unstable();
    let counts = edges.into_iter().scan(0, |count, (_, step)| {
        *count += step;
        Some(*count)
    });
    counts.max().unwrap_or(1).max(1).into()
}
