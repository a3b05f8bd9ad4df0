//! `math.random`, on POSIX's 48-bit generator. A seed gives the numbers that it gives on Redis, which a
//! replayed script relies on.

use super::stack::{Fault, Native, Slot, Stack};

const MULTIPLIER: u64 = 0x5_deec_e66d;
const INCREMENT: u64 = 0xb;
const SEED_TAIL: u64 = 0x330e;
const STATE_BITS: u32 = 48;

pub(super) struct Random(u64);

impl Random {
    pub fn new() -> Self {
        Self(fastrand::u64(..1 << STATE_BITS))
    }

    pub fn seed(&mut self, seed: i32) {
        self.0 = u64::from(seed as u32) << 16 | SEED_TAIL;
    }

    /// From 0 up to, but not, 1.
    fn fraction(&mut self) -> f64 {
        self.0 = self.0.wrapping_mul(MULTIPLIER).wrapping_add(INCREMENT) % (1 << STATE_BITS);
        f64::from((self.0 >> 17) as i32 % i32::MAX) / f64::from(i32::MAX)
    }
}

pub(super) fn install(stack: &mut Stack, globals: Slot) {
    stack.push_field(globals, "math");
    let math = stack.top();
    for (name, native) in [("random", random as Native), ("randomseed", randomseed)] {
        stack.push_native(native);
        stack.set_field(math, name);
    }
    stack.pop(1);
}

fn int_arg(stack: &Stack, slot: Slot) -> Result<i32, Fault> {
    Ok(stack.number_arg(slot)? as i64 as i32)
}

fn random(stack: &mut Stack) -> Result<usize, Fault> {
    let fraction = stack.with_run(|run, _| run.memory.random.fraction());
    let (low, high) = match stack.arg_count() {
        0 => {
            stack.push_number(fraction);
            return Ok(1);
        }
        1 => (1, int_arg(stack, 1)?),
        2 => (int_arg(stack, 1)?, int_arg(stack, 2)?),
        _ => return Err("wrong number of arguments".into()),
    };
    if low > high {
        return Err(Fault::Argument(stack.arg_count(), "interval is empty".into()));
    }
    stack.push_number((fraction * (f64::from(high) - f64::from(low) + 1.0)).floor() + f64::from(low));
    Ok(1)
}

fn randomseed(stack: &mut Stack) -> Result<usize, Fault> {
    let seed = int_arg(stack, 1)?;
    stack.with_run(|run, _| run.memory.random.seed(seed));
    Ok(0)
}
