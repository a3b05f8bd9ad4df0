//! A replication stream's rate over time, and how far behind it can leave a replica.

/// In seconds, bytes, and bytes a second. It repeats for ever.
pub struct Traffic {
    /// The time and the bytes so far at each change of rate, from (0, 0) to the end of one period.
    points: Vec<(f64, f64)>,
}

/// A replica is level at `start`, gets what the link carries until `cut`, and nothing until `end`.
#[derive(Clone, Copy)]
pub struct Worst {
    pub start: f64,
    pub cut: f64,
    pub end: f64,
    /// How far behind it is at `cut`, and at `end`.
    pub lag_at_cut: f64,
    pub lag: f64,
}

impl Traffic {
    /// Each stretch is a time and the bytes written in it. At least one must take some time.
    pub fn new(stretches: impl IntoIterator<Item = (f64, f64)>) -> Self {
        let mut points = vec![(0.0, 0.0)];
        for (seconds, bytes) in stretches.into_iter().filter(|(seconds, _)| *seconds > 0.0) {
            let (time, total) = points[points.len() - 1];
            points.push((time + seconds, total + bytes));
        }
        Self { points }
    }

    fn period(&self) -> (f64, f64) {
        self.points[self.points.len() - 1]
    }

    pub fn mean_rate(&self) -> f64 {
        self.period().1 / self.period().0
    }

    pub fn bytes_until(&self, time: f64) -> f64 {
        let (period, bytes) = self.period();
        let (rounds, rest) = (time.div_euclid(period), time.rem_euclid(period));
        let next = self.points.partition_point(|(time, _)| *time <= rest).min(self.points.len() - 1);
        let ((time_0, total_0), (time_1, total_1)) = (self.points[next - 1], self.points[next]);
        rounds * bytes + total_0 + (total_1 - total_0) * (rest - time_0) / (time_1 - time_0)
    }

    /// Over every placing of the outage. A lag peaks as an outage ends, since moving the outage to the
    /// peak could only raise it. The link must be faster than the mean rate.
    pub fn worst_case(&self, link: f64, outage: f64) -> Worst {
        let period = self.period().0;
        // Lags are linear between the times at which a cut, or the end of one, meets a change of rate.
        let firsts = self.points.iter().flat_map(|(time, _)| [*time, (time - outage).rem_euclid(period)]);
        let mut cuts: Vec<f64> = firsts.flat_map(|time| [time, time + period]).collect();
        cuts.sort_by(f64::total_cmp);
        let mut start = 0.0;
        let cases = cuts.into_iter().map(|cut| {
            let mut lag_at_cut = self.bytes_until(cut) - self.bytes_until(start) - link * (cut - start);
            if lag_at_cut <= 0.0 {
                (start, lag_at_cut) = (cut, 0.0);
            }
            let lag = lag_at_cut + self.bytes_until(cut + outage) - self.bytes_until(cut);
            Worst { start, cut, end: cut + outage, lag_at_cut, lag }
        });
        // Of those that differ only by rounding, the first.
        cases.reduce(|worst, case| if case.lag > worst.lag + 1.0 { case } else { worst }).expect("there is a point")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_worst_lag_is_what_a_simulation_of_every_outage_finds() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..200 {
            let seconds: Vec<f64> =
                (0..random.usize(1..12)).map(|_| 10.0 * f64::from(random.u32(..10).pow(3))).collect();
            let traffic = Traffic::new(seconds.iter().map(|bytes| (1.0, *bytes)));
            let (link, outage) =
                ((traffic.mean_rate() * (1.0 + random.f64()) / 10.0).ceil() * 10.0 + 10.0, random.usize(..30));
            let peak_with_cut_at = |cut: usize| {
                let lags = seconds.iter().cycle().take(100).enumerate().scan(0.0, |lag: &mut f64, (time, bytes)| {
                    *lag = (*lag + bytes - if (cut..cut + outage).contains(&time) { 0.0 } else { link }).max(0.0);
                    Some(*lag)
                });
                lags.fold(0.0, f64::max)
            };
            let simulated = (0..40).map(peak_with_cut_at).fold(0.0, f64::max);
            assert!(
                (traffic.worst_case(link, outage as f64).lag - simulated).abs() < 2.0,
                "{seconds:?} {link} {outage}"
            );
        }
    }
}
