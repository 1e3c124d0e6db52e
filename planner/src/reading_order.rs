//! The order in which to read scattered files, on a drive that recommends none.
//!
//! A tape is written in wraps that run to and fro, so blocks whose numbers are far apart can lie
//! side by side. Given the last block of each wrap, the nearest file is read next.

use std::ops::RangeInclusive;

/// Costs, as parts of the time to wind the whole length of the tape.
const WRAP_CHANGE: f64 = 0.02;
const TURN: f64 = 0.04;

#[derive(Clone, Copy)]
struct Spot {
    wrap: usize,
    /// From 0 at the beginning of the tape to 1 at its end.
    along: f64,
}

fn spot(block: u64, wrap_ends: &[u64]) -> Spot {
    let wrap = wrap_ends.partition_point(|&end| end < block);
    let first = wrap.checked_sub(1).and_then(|before| wrap_ends.get(before)).copied().unwrap_or(0);
    // The last wrap ends where the data does, so the first one's length stands in for its own.
    let whole = wrap_ends
        .get(wrap)
        .filter(|_| wrap + 1 < wrap_ends.len())
        .map(|end| end.saturating_sub(first));
    let length = whole.or(wrap_ends.first().copied()).unwrap_or(1).max(1);
    let part = (block.saturating_sub(first) as f64 / length as f64).min(1.0);
    Spot { wrap, along: if wrap.is_multiple_of(2) { part } else { 1.0 - part } }
}

fn cost(from: Spot, to: Spot) -> f64 {
    let outwards = to.along >= from.along;
    let turns = [from, to].iter().filter(|it| it.wrap.is_multiple_of(2) != outwards).count();
    (to.along - from.along).abs()
        + TURN * turns as f64
        + if from.wrap == to.wrap { 0.0 } else { WRAP_CHANGE }
}

/// Returns the indices of `extents`, which are ranges of blocks, for a tape that stands at `block`.
pub fn reading_order(block: u64, extents: &[RangeInclusive<u64>], wrap_ends: &[u64]) -> Vec<usize> {
    let ends =
        |it: &RangeInclusive<u64>| (spot(*it.start(), wrap_ends), spot(*it.end(), wrap_ends));
    let (mut left, mut here): (Vec<_>, _) =
        (extents.iter().map(ends).enumerate().collect(), spot(block, wrap_ends));
    let next = || {
        let costs = left.iter().map(|&(_, (start, _))| cost(here, start)).enumerate();
        let (index, (_, end)) = left.swap_remove(costs.min_by(|a, b| a.1.total_cmp(&b.1))?.0);
        here = end;
        Some(index)
    };
    std::iter::from_fn(next).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn files_that_lie_side_by_side_are_read_in_one_pass() {
        let extents = [100, 900, 2200, 2800, 1500].map(|block| block..=block + 10);
        assert_eq!(reading_order(0, &extents, &[1000, 2000, 3000, 3100]), [0, 2, 4, 3, 1]);
    }

    #[test]
    fn any_positions_give_each_file_once() {
        for wrap_ends in [&[][..], &[0, 0], &[9, 3, u64::MAX]] {
            let mut order = reading_order(u64::MAX, &[5..=6, 0..=u64::MAX, 5..=6], wrap_ends);
            order.sort_unstable();
            assert_eq!(order, [0, 1, 2]);
        }
    }
}
