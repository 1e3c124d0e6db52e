//! The one source of chance in a history.

use std::sync::Mutex;

use fastrand::Rng;
use tapestead_common::Entropy;
use tapestead_common::worker::lock;

pub(crate) struct Dice(Mutex<Rng>);

impl Dice {
    pub(crate) fn new() -> Self {
        Self(Rng::with_seed(0).into())
    }

    pub(crate) fn seed(&self, seed: u64) {
        lock(&self.0).seed(seed);
    }

    pub(crate) fn below(&self, end: usize) -> usize {
        lock(&self.0).u32(..end as u32) as usize
    }

    pub(crate) fn chance(&self, percent: usize) -> bool {
        self.below(100) < percent
    }

    pub(crate) fn pick<T>(&self, items: impl IntoIterator<Item = T>) -> Option<T> {
        let mut items = Vec::from_iter(items);
        (!items.is_empty()).then(|| items.swap_remove(self.below(items.len())))
    }

    pub(crate) fn one_of<T: Copy>(&self, items: &[T]) -> T {
        items[self.below(items.len())]
    }
}

impl Entropy for Dice {
    fn fill(&self, bytes: &mut [u8]) -> std::io::Result<()> {
        lock(&self.0).fill(bytes);
        Ok(())
    }
}
