use lockprof_profile::file::{Metric, Profile, Sample};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;
use crate::Filters;
use crate::builder::Builder;

type Stacks = Vec<(Vec<&'static str>, u64)>;

fn profile(stacks: &Stacks) -> Profile {
    let mut builder = Builder::default();
    for (stack, value) in stacks {
        let context = builder.markers(stack[0], &stack[1..]);
        let metric = Metric::Work as i32;
        builder.profile.samples.push(Sample {
            metric,
            context,
            value: *value,
            ..Sample::default()
        });
    }
    builder.profile
}

/// Checks every node against a plain search of the stacks, and returns the sum of exclusive values.
fn check(level: &Level, shape: Shape, path: &[&str], stacks: &Stacks) -> u64 {
    let sum = |test: &dyn Fn(&[&str]) -> bool| -> u64 {
        stacks.iter().filter(|(stack, _)| test(stack)).map(|(_, value)| value).sum()
    };
    let each = level.nodes.iter().map(|node| {
        let name = &[&*node.name][..];
        let path = if shape == Shape::TopDown { [path, name] } else { [name, path] }.concat();
        let expected = if shape == Shape::TopDown {
            (sum(&|stack| stack.starts_with(&path)), sum(&|stack| stack == path))
        } else {
            let within = |stack: &[&str]| stack.windows(path.len()).any(|part| part == path);
            (sum(&within), sum(&|stack| stack.ends_with(&path)))
        };
        assert_eq!((node.inclusive, node.exclusive), expected, "{path:?}");
        let below = check(&node.children, shape, &path, stacks);
        node.exclusive + if shape == Shape::TopDown { below } else { 0 }
    });
    each.sum()
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 128,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    /// With three functions, most stacks are recursive.
    #[test]
    fn every_shape_counts_recursion_once(stacks in prop::collection::vec(
        (prop::collection::vec(prop::sample::select(vec!["a", "b", "c"]), 1..7), 0..1000u64),
        0..12,
    )) {
        let profile = profile(&stacks);
        let selection = Selection::new(&profile, &Filters::default()).unwrap();
        for shape in [Shape::TopDown, Shape::BottomUp, Shape::Flat] {
            let tree = build(&selection, Measure::Work, Naming::default(), shape, 0);
            prop_assert_eq!(check(&tree, shape, &[], &stacks), selection.total(Measure::Work));
        }
    }
}

#[test]
fn small_nodes_fold_into_a_count() {
    let profile = profile(&vec![(vec!["a", "big"], 90), (vec!["a", "x"], 3), (vec!["a", "y"], 4)]);
    let selection = Selection::new(&profile, &Filters::default()).unwrap();
    let tree = build(&selection, Measure::Work, Naming::default(), Shape::TopDown, 5);
    let below = &tree.nodes[0].children;
    assert_eq!((below.nodes.len(), below.folded_count, below.folded_value), (1, 2, 7));
}
