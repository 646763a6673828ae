//! The search, on simulated programs whose true speed, accuracy and failures are known.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::time::Duration;

use fastrand::Rng;
use lockprof_sync::approx::{Policy, Setting};
use lockprof_tune::{Findings, Journal, Options, Outcome, Progress, Runner, Trial, tune};

const FLOOR: f64 = 0.8;
const ENTRIES: u64 = 1000;

/// Each function takes the share of the section's entries that are skipped.
#[derive(Clone, Copy)]
struct Section {
    name: &'static str,
    /// The share of the run's time that skipping saves.
    saving: fn(f64) -> f64,
    loss: fn(f64, &mut Rng) -> f64,
    crashes: fn(f64, &Trial, &mut Rng) -> bool,
    predicted: Option<f64>,
    /// The share that `counting:0.1` skips. Higher factors skip less.
    contended: f64,
}

const IDLE: Section = Section {
    name: "a",
    saving: |_| 0.0,
    loss: |share, _| 0.01 * share,
    crashes: |_, _, _| false,
    predicted: None,
    contended: 0.0,
};

impl Section {
    fn share(&self, setting: &Setting) -> f64 {
        match setting.0.get(self.name) {
            Some(&Policy::Rate(rate)) => (100.0 * f64::from(rate)).round() / 100.0,
            Some(&Policy::Counting(factor)) => self.contended * (1.1 - f64::from(factor)),
            _ => 0.0,
        }
    }
}

struct Program {
    sections: Vec<Section>,
    /// The standard deviation of the logarithm of a run's time.
    noise: f64,
    random: Rng,
    /// Each run, and its accuracy unless it crashed.
    runs: Vec<(Setting, Option<f64>)>,
}

impl Program {
    fn speedup(&self, setting: &Setting) -> f64 {
        1.0 / (1.0 - self.sections.iter().map(|one| (one.saving)(one.share(setting))).sum::<f64>())
    }

    /// The true speed-up of the setting that is recommended, or 1.
    fn gain(&self, findings: &Findings) -> f64 {
        findings.best().map_or(1.0, |best| self.speedup(&best.setting))
    }

    fn share(&self, findings: &Findings) -> f64 {
        findings.best().map_or(0.0, |best| self.sections[0].share(&best.setting))
    }
}

impl Runner for Program {
    type Error = Infallible;

    fn run(&mut self, trial: &Trial, _: Duration, _: &Progress) -> Result<Outcome, Infallible> {
        let (mut log, mut score) = (String::new(), Ok(1.0));
        for one in &self.sections {
            let share = one.share(&trial.setting);
            let skipped = (share * ENTRIES as f64) as u64;
            log += &format!("{0}\t1\t{1}\t{skipped}\t{0}\n", one.name, ENTRIES - skipped);
            score = score.map(|score: f64| score - (one.loss)(share, &mut self.random));
            if (one.crashes)(share, trial, &mut self.random) {
                score = Err("crashed".to_owned());
            }
        }
        let normal = (0..12).map(|_| self.random.f64()).sum::<f64>() - 6.0;
        let time =
            Duration::from_secs_f64((self.noise * normal).exp() / self.speedup(&trial.setting));
        self.runs.push((trial.setting.clone(), score.clone().ok()));
        let mut outcome = Outcome::new(time, Duration::ZERO, score, &log);
        for one in self.sections.iter().filter(|_| trial.is_recorded) {
            outcome.sections.get_mut(one.name).unwrap().predicted = one.predicted;
        }
        Ok(outcome)
    }

    fn command_line(&self, trial: &Trial) -> String {
        format!("run {}", trial.setting)
    }
}

/// Searches `count` times, and checks what must hold of every search.
fn searches(sections: &[Section], noise: f64, count: u64) -> Vec<(Program, Findings)> {
    let directory = tempfile::tempdir().unwrap();
    let mut options = Options::new(FLOOR, 3, 10);
    options.doublings = 4;
    let search = |seed| {
        let mut program = Program {
            sections: sections.into(),
            noise,
            random: Rng::with_seed(seed),
            runs: Vec::new(),
        };
        let (mut journal, _) =
            Journal::open(&directory.path().join("journal"), "", None, false).unwrap();
        let findings = tune(&options, &mut program, &mut journal).unwrap();

        let crashes = program.runs.iter().filter(|(_, accuracy)| accuracy.is_none());
        let commands = findings.search.failures.iter().map(|failure| failure.command.clone());
        assert_eq!(
            Vec::from_iter(commands),
            Vec::from_iter(crashes.map(|(setting, _)| format!("run {setting}")))
        );
        if let Some(best) = findings.best() {
            let mut own = program.runs.iter().filter(|(setting, _)| *setting == best.setting);
            assert!(own.all(|(_, accuracy)| accuracy.is_some()), "seed {seed}");
            assert!(best.worst_accuracy >= FLOOR && best.worst_accuracy <= best.best_accuracy);
        }
        (program, findings)
    };
    (0..count).map(search).collect()
}

#[track_caller]
fn assert_at_least(
    least: usize,
    all: &[(Program, Findings)],
    is_so: impl Fn(&Program, &Findings) -> bool,
) {
    let misses = all.iter().filter(|(program, findings)| !is_so(program, findings));
    let misses = Vec::from_iter(
        misses.map(|(_, findings)| findings.best().map(|best| best.setting.to_string())),
    );
    let runs = all.iter().map(|(program, _)| program.runs.len()).sum::<usize>() / all.len();
    println!("{} of {}, in {runs} runs each", all.len() - misses.len(), all.len());
    assert!(all.len() - misses.len() >= least, "{misses:?}");
}

const HALF: Section = Section { saving: |share| 0.55 * share, ..IDLE };

#[test]
fn a_section_that_crashes_now_and_then_near_the_top_is_used_below_it() {
    let section =
        Section { crashes: |share, _, random| share > 0.94 && random.u8(..4) == 0, ..HALF };
    assert_at_least(30, &searches(&[section], 0.05, 30), |program, findings| {
        (0.7..=0.9).contains(&program.share(findings)) && !findings.search.failures.is_empty()
    });
}

#[test]
fn a_margin_is_kept_from_an_edge_that_only_delays_show() {
    let section = Section { crashes: |share, trial, _| share > 0.61 && trial.has_delays, ..HALF };
    assert_at_least(20, &searches(&[section], 0.01, 20), |program, findings| {
        (0.5..=0.56).contains(&program.share(findings))
            && findings.search.highest_rate(&findings.search.sections[0]) == 55
    });
}

#[test]
fn a_section_that_crashes_at_any_rate_is_rejected_after_two_runs() {
    let section = Section { crashes: |share, _, _| share > 0.0, ..HALF };
    assert_at_least(1, &searches(&[section], 0.01, 1), |_, findings| {
        findings.search.sections[0].verdict.name() == "rejected"
            && findings.search.failures.len() == 2
    });
}

#[test]
fn the_next_best_is_confirmed_when_the_fastest_is_sometimes_wrong() {
    let erratic = Section {
        loss: |share, random| if share > 0.5 && random.u8(..5) == 0 { 0.5 } else { 0.0 },
        ..HALF
    };
    let steady = Section { name: "b", saving: |share| 0.2 * share, ..IDLE };
    assert_at_least(19, &searches(&[erratic, steady], 0.05, 20), |program, findings| {
        program.share(findings) <= 0.5 && program.gain(findings) >= 1.35
    });
}

#[test]
fn the_next_best_is_confirmed_when_the_fastest_gains_nothing_on_fresh_runs() {
    struct Fickle(Program);
    impl Runner for Fickle {
        type Error = Infallible;

        fn run(
            &mut self,
            trial: &Trial,
            limit: Duration,
            progress: &Progress,
        ) -> Result<Outcome, Infallible> {
            let mut outcome = self.0.run(trial, limit, progress)?;
            if progress.stage != "confirming" && trial.setting.to_string() == "a=rate:20%" {
                outcome.seconds /= 5.0;
            }
            if progress.stage == "confirming" && trial.setting.to_string() == "a=rate:20%" {
                outcome.seconds *= 1.2;
            }
            Ok(outcome)
        }

        fn command_line(&self, _: &Trial) -> String {
            String::new()
        }
    }
    let mut fickle = Fickle(Program {
        sections: vec![HALF],
        noise: 0.02,
        random: Rng::with_seed(1),
        runs: Vec::new(),
    });
    let directory = tempfile::tempdir().unwrap();
    let (mut journal, _) =
        Journal::open(&directory.path().join("journal"), "", None, false).unwrap();
    let findings = tune(&Options::new(FLOOR, 3, 10), &mut fickle, &mut journal).unwrap();
    assert_eq!(findings.search.ranking()[0].setting.to_string(), "a=rate:20%");
    assert!(fickle.0.gain(&findings) > 2.0);
}

#[test]
fn a_small_gain_is_found_through_much_noise() {
    let section = Section { saving: |share| share / 6.0, contended: 0.1, ..IDLE };
    for noise in [0.1, 0.2] {
        assert_at_least(36, &searches(&[section], noise, 40), |program, findings| {
            program.gain(findings) > 1.1
        });
    }
}

#[test]
fn no_gain_is_claimed_where_there_is_none() {
    let sections = [Section { contended: 0.3, ..IDLE }, Section { name: "b", ..IDLE }];
    for noise in [0.02, 0.25] {
        assert_at_least(57, &searches(&sections, noise, 60), |_, findings| {
            findings.best().is_none()
        });
    }
}

#[test]
fn an_accuracy_that_swings_is_judged_by_its_worst() {
    // Only `counting` saves time, and it loses up to 40% at its lowest factor.
    let section = Section {
        saving: |share| if (100.0 * share).fract() > 1e-6 { 0.6 * share } else { 0.0 },
        loss: |share, random| 0.5 * share * random.f64(),
        contended: 0.7777,
        ..IDLE
    };
    assert_at_least(18, &searches(&[section], 0.02, 20), |program, findings| {
        let is_wide =
            findings.best().is_some_and(|best| best.best_accuracy - best.worst_accuracy > 0.1);
        is_wide && program.share(findings) < 0.42 && program.gain(findings) > 1.15
    });
}

#[test]
fn the_runs_go_to_the_sections_that_can_matter_even_if_the_prediction_misses_one() {
    let minor = |name| Section { name, predicted: Some(1.0), ..IDLE };
    let mut sections = vec![
        Section { predicted: Some(1.5), saving: |share| 0.3 * share, ..minor("main") },
        Section { saving: |share| 0.2 * share, ..minor("missed") },
    ];
    sections.extend(["c", "d", "e", "f", "g", "h", "i", "j"].map(minor));
    assert_at_least(19, &searches(&sections, 0.02, 20), |program, findings| {
        let mut runs = BTreeMap::<_, usize>::new();
        program
            .runs
            .iter()
            .flat_map(|(setting, _)| setting.0.keys())
            .for_each(|name| *runs.entry(name).or_default() += 1);
        let wasted =
            runs.iter().filter(|(name, _)| name.len() == 1).map(|(_, runs)| runs).sum::<usize>();
        let first = program.runs.iter().find_map(|(setting, _)| setting.0.keys().next());
        first.unwrap() == "main" && wasted <= 8 * 4 && program.gain(findings) > 1.8
    });
}

#[test]
fn a_resumed_search_knows_every_earlier_failure() {
    /// Crashes once, in a late run of the search, and is interrupted just after.
    struct Interrupted(Program, Option<Setting>);
    impl Runner for Interrupted {
        type Error = ();

        fn run(
            &mut self,
            trial: &Trial,
            limit: Duration,
            progress: &Progress,
        ) -> Result<Outcome, ()> {
            self.1.is_none().then_some(()).ok_or(())?;
            let mut outcome = self.0.run(trial, limit, progress).unwrap();
            if progress.stage == "confirming" && trial.seed > 10_015 {
                (outcome.score, self.1) = (Err("crashed".into()), Some(trial.setting.clone()));
            }
            Ok(outcome)
        }

        fn command_line(&self, trial: &Trial) -> String {
            self.0.command_line(trial)
        }
    }
    let program = || Program {
        sections: vec![HALF],
        noise: 0.01,
        random: Rng::with_seed(1),
        runs: Vec::new(),
    };
    let directory = tempfile::tempdir().unwrap();
    let open = || Journal::open(&directory.path().join("journal"), "same", None, true).unwrap().0;
    let mut first = Interrupted(program(), None);
    assert!(tune(&Options::new(FLOOR, 3, 10), &mut first, &mut open()).is_err());

    // With fewer pairs, it never asks for the run that crashed.
    let mut second = program();
    let findings = tune(&Options::new(FLOOR, 3, 3), &mut second, &mut open()).unwrap();
    assert_eq!(findings.search.failures.len(), 1);
    assert!(
        second.share(&findings) > 0.5
            && second.share(&findings) < HALF.share(&first.1.unwrap()) - 0.09
    );
}
