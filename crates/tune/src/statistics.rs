//! Means, confidence intervals and a least-squares fit.

use statrs::distribution::{ContinuousCDF, StudentsT};

pub(crate) fn mean(values: &[f64]) -> f64 {
    values.iter().sum::<f64>() / values.len() as f64
}

/// `values` must not be empty.
pub(crate) fn median(values: &[f64]) -> f64 {
    let mut values = values.to_vec();
    values.sort_by(f64::total_cmp);
    (values[(values.len() - 1) / 2] + values[values.len() / 2]) / 2.0
}

/// The chance that the truth is below a 95% confidence interval.
pub(crate) const USUAL_RISK: f64 = 0.025;

/// How many standard errors a confidence interval reaches on each side, by Student's t. `risk` is the
/// chance that the truth is below it.
pub(crate) fn critical_value(freedom: f64, risk: f64) -> f64 {
    StudentsT::new(0.0, 1.0, freedom).expect("there are two or more values").inverse_cdf(1.0 - risk)
}

/// The mean and spread of values that are added one at a time, by Welford's method.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Moments {
    count: f64,
    mean: f64,
    /// The sum of the squared distances from the mean.
    squares: f64,
}

impl Moments {
    pub fn add(&mut self, value: f64) {
        let distance = value - self.mean;
        self.count += 1.0;
        self.mean += distance / self.count;
        self.squares += distance * (value - self.mean);
    }

    pub fn mean(self) -> f64 {
        self.mean
    }

    /// The mean of `later` minus this mean, with Welch's 95% confidence interval, as `[low, difference,
    /// high]`. Both need two or more values. Their counts and spreads may differ.
    pub fn change_to(self, later: Self) -> Option<[f64; 3]> {
        let sides = Some([self, later]).filter(|sides| sides.iter().all(|one| one.count >= 2.0))?;
        let variances = sides.map(|one| one.squares / (one.count - 1.0) / one.count);
        let (change, variance) = (later.mean - self.mean, variances[0] + variances[1]);
        let margin = if variance > 0.0 {
            let part = |at: usize| (variances[at] / variance).powi(2) / (sides[at].count - 1.0);
            critical_value(1.0 / (part(0) + part(1)), USUAL_RISK) * variance.sqrt()
        } else {
            0.0
        };
        Some([change - margin, change, change + margin])
    }
}

/// The mean of the logarithms of `ratios`, and the sum of their squared distances from it.
pub(crate) fn logarithms(ratios: &[f64]) -> (f64, f64) {
    let mut moments = Moments::default();
    ratios.iter().for_each(|ratio| moments.add(ratio.ln()));
    (moments.mean, moments.squares)
}

/// The geometric mean of two or more ratios with its confidence interval, as `[low, mean, high]`.
pub(crate) fn interval(ratios: &[f64], risk: f64) -> [f64; 3] {
    let ((centre, squares), freedom) = (logarithms(ratios), (ratios.len() - 1) as f64);
    let margin = critical_value(freedom, risk) * (squares / freedom / ratios.len() as f64).sqrt();
    [centre - margin, centre, centre + margin].map(f64::exp)
}

/// The least-squares parabola through `points`, if they have three different `x`.
pub(crate) fn parabola(points: &[(f64, f64)]) -> Option<impl Fn(f64) -> f64 + use<>> {
    let power = |n: usize| points.iter().map(|(x, _)| x.powi(n as i32)).sum::<f64>();
    let moment = |n: usize| points.iter().map(|(x, y)| x.powi(n as i32) * y).sum::<f64>();
    // Cramer's rule, on the normal equations.
    let determinant = |replaced: Option<usize>| {
        let at = |row: usize, column: usize| {
            if Some(column % 3) == replaced { moment(row) } else { power(row + column % 3) }
        };
        (0..3)
            .map(|first| {
                at(0, first)
                    * (at(1, first + 1) * at(2, first + 2) - at(1, first + 2) * at(2, first + 1))
            })
            .sum::<f64>()
    };
    let whole = Some(determinant(None)).filter(|whole| whole.abs() > 1e-12)?;
    let [a, b, c] = [0, 1, 2].map(|column| determinant(Some(column)) / whole);
    Some(move |x: f64| a + b * x + c * x * x)
}

#[test]
fn a_parabola_is_found_through_noise_that_cancels() {
    let truth = |x: f64| 1.0 + 3.0 * x - 2.5 * x * x;
    let points = (0..10).flat_map(|step| [0.1, -0.1].map(|noise| (f64::from(step) / 10.0, noise)));
    let fitted = parabola(&Vec::from_iter(points.map(|(x, noise)| (x, truth(x) + noise)))).unwrap();
    assert!([0.0, 0.55, 1.0].iter().all(|&x| (fitted(x) - truth(x)).abs() < 1e-9));
    assert!(parabola(&[(0.1, 1.0), (0.2, 2.0), (0.2, 3.0)]).is_none());
}

#[test]
fn intervals_agree_with_the_tables() {
    // Logarithms of ±1 have a mean of 0, and a standard error of 1 / sqrt(n - 1).
    for (count, t) in [(4, 3.182), (12, 2.201), (30, 2.045)] {
        let ratios: Vec<_> = (0..count).map(|index| f64::from(index % 2 * 2 - 1).exp()).collect();
        let [low, centre, high] = interval(&ratios, USUAL_RISK).map(f64::ln);
        assert!(centre.abs() < 1e-12 && (low + high).abs() < 1e-12);
        assert!((high * f64::from(count - 1).sqrt() - t).abs() < 0.002, "{count}");
    }
}

#[test]
fn intervals_narrow_steadily_for_every_number_of_pairs_that_the_command_accepts() {
    let t = |count: usize| {
        // Logarithms of 1, -1 and otherwise 0 have a variance of 2 / (n - 1).
        let mut ratios = vec![1f64.exp(), (-1f64).exp()];
        ratios.resize(count, 1.0);
        interval(&ratios, USUAL_RISK)[2].ln() * ((count * (count - 1)) as f64 / 2.0).sqrt()
    };
    let values = Vec::from_iter((3..=1000).map(t));
    assert!(values.is_sorted_by(|one, next| one > next));
    assert!((values[0] - 4.303).abs() < 0.001 && (values[997] - 1.962).abs() < 0.001);
}

#[test]
fn welchs_interval_agrees_with_the_tables() {
    let change = |old: &[f64], new: &[f64]| {
        let [old, new] = [old, new].map(|values| {
            let mut moments = Moments::default();
            values.iter().for_each(|&value| moments.add(value));
            moments
        });
        old.change_to(new)
    };
    for (old, new, difference, margin) in [
        // Equal spreads have 4 degrees of freedom here.
        (&[1.0, 2.0, 3.0][..], &[11.0, 12.0, 13.0][..], 10.0, 2.776 * (2f64 / 3.0).sqrt()),
        // A side without spread adds none, however many values it has.
        (&[5.0; 9], &[1.0, 3.0], -3.0, 12.706),
        (&[5.0; 2], &[6.0; 3], 1.0, 0.0),
    ] {
        let expected = [difference - margin, difference, difference + margin];
        let found = change(old, new).unwrap();
        assert!((0..3).all(|at| (found[at] - expected[at]).abs() < 0.001), "{found:?}");
    }
    assert_eq!(change(&[1.0], &[2.0, 3.0]), None);
}
