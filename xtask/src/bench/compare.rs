//! Measures two sides in turns, and prints a table.

use std::fmt;
use std::time::Instant;

/// The figures that one row has had on one side.
#[derive(Clone, Default)]
pub struct Samples(Vec<f64>);

impl Samples {
    pub fn add(&mut self, value: f64) {
        self.0.push(value);
        self.0.sort_by(f64::total_cmp);
    }

    pub fn median(&self) -> f64 {
        self.0[self.0.len() / 2]
    }
}

impl fmt::Display for Samples {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let least = self.0[0];
        let most = self.0[self.0.len() - 1];
        write!(f, "{:.2} ({least:.2} to {most:.2})", self.median())
    }
}

/// A table whose `N` rows are all measured at once.
pub struct Comparison<const N: usize> {
    pub runs: u16,
    pub peer: &'static str,
    pub rows: [&'static str; N],
}

impl<const N: usize> Comparison<N> {
    pub fn print(&self, mut ours: impl FnMut() -> [f64; N], mut theirs: impl FnMut() -> [f64; N]) {
        // A first round warms caches.
        ours();
        theirs();

        let mut our_samples = vec![Samples::default(); N];
        let mut their_samples = vec![Samples::default(); N];
        for _ in 0..self.runs {
            add_round(&mut our_samples, &ours());
            add_round(&mut their_samples, &theirs());
        }

        let Self { runs, peer, rows } = self;
        println!("| Median of {runs} (least to most) | vmm | {peer} | Ratio |");
        println!("|---|---|---|---|");
        for (index, name) in rows.iter().enumerate() {
            let ours = &our_samples[index];
            let theirs = &their_samples[index];
            let ratio = ours.median() / theirs.median();
            println!("| {name} | {ours} | {theirs} | {ratio:.2} |");
        }
    }
}

fn add_round(rows: &mut [Samples], figures: &[f64]) {
    for (samples, &figure) in rows.iter_mut().zip(figures) {
        samples.add(figure);
    }
}

pub fn milliseconds_since(start: Instant) -> f64 {
    start.elapsed().as_secs_f64() * 1000.0
}
