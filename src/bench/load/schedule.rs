//! When each request of an open-loop load is due.

/// Each period has a calm stretch, and then a burst. Times are in seconds.
#[derive(Clone, Copy)]
pub struct Schedule {
    pub rate: f64,
    pub calm_for: f64,
    pub burst_rate: f64,
    pub burst_for: f64,
}

impl Schedule {
    pub fn steady(rate: f64) -> Self {
        Self { rate, calm_for: 1.0, burst_rate: rate, burst_for: 0.0 }
    }

    pub fn time_of(&self, request: u64) -> f64 {
        let calm_count = self.rate * self.calm_for;
        let period_count = calm_count + self.burst_rate * self.burst_for;
        let periods = (request as f64 / period_count).floor();
        let rest = request as f64 - periods * period_count;
        periods * (self.calm_for + self.burst_for)
            + rest.min(calm_count) / self.rate
            + (rest - calm_count).max(0.0) / self.burst_rate
    }

    /// How many are due before then.
    pub fn count_within(&self, seconds: f64) -> u64 {
        let (period, period_count) =
            (self.calm_for + self.burst_for, self.rate * self.calm_for + self.burst_rate * self.burst_for);
        let rest = seconds % period;
        ((seconds / period).floor() * period_count
            + rest.min(self.calm_for) * self.rate
            + (rest - self.calm_for).max(0.0) * self.burst_rate)
            .ceil() as u64
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn requests_crowd_into_the_bursts() {
        let schedule = Schedule { rate: 10.0, calm_for: 3.0, burst_rate: 100.0, burst_for: 1.0 };
        assert_eq!([0, 15, 30, 80, 130, 140].map(|request| schedule.time_of(request)), [0.0, 1.5, 3.0, 3.5, 4.0, 5.0]);
        assert_eq!([1.5, 3.5, 5.0].map(|seconds| schedule.count_within(seconds)), [15, 80, 140]);
    }
}
