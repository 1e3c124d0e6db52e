//! Batches of files, worked on by a few threads so that one's sync overlaps another's transfer.

use std::sync::Mutex;

use anyhow::Result;
use tapestead_common::limits::{BATCH_BYTES, BATCH_FILES};
use tapestead_common::worker::lock;

const THREADS: usize = 4;

/// Cuts items into batches that one request can carry. An error comes out by itself.
pub(crate) fn batches<T>(
    items: impl Iterator<Item = Result<T>>,
    size: impl Fn(&T) -> u64,
) -> impl Iterator<Item = Result<Vec<T>>> {
    let mut items = items.peekable();
    std::iter::from_fn(move || {
        let mut batch = match items.next()? {
            Ok(first) => vec![first],
            Err(error) => return Some(Err(error)),
        };
        let mut bytes = size(&batch[0]);
        while batch.len() < BATCH_FILES
            && let Some(Ok(item)) = items.next_if(|it| {
                it.as_ref().is_ok_and(|it| bytes.saturating_add(size(it)) <= BATCH_BYTES)
            })
        {
            bytes += size(&item);
            batch.push(item);
        }
        Some(Ok(batch))
    })
}

/// After an error no more work is begun.
pub(crate) fn for_each<T>(
    items: impl Iterator<Item = Result<T>> + Send,
    work: impl Fn(T) -> Result<()> + Sync,
) -> Result<()> {
    let (items, outcome) = (Mutex::new(items), Mutex::new(Ok(())));
    let next = || if lock(&outcome).is_ok() { lock(&items).next() } else { None };
    std::thread::scope(|scope| {
        for _ in 0..THREADS {
            scope.spawn(|| {
                if let Err(error) = std::iter::from_fn(next).try_for_each(|item| work(item?)) {
                    *lock(&outcome) = Err(error);
                }
            });
        }
    });
    std::mem::replace(&mut *lock(&outcome), Ok(()))
}
