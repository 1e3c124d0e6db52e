//! For tests: how much the database has had to do for this thread, whatever time that took.
//! SQLite counts the steps of its programs, and PostgreSQL the rows that it has read.

use std::cell::Cell;

thread_local! {
    static TOTAL: Cell<Option<i64>> = const { Cell::new(None) };
}

pub(crate) fn measure(work: impl FnOnce()) -> i64 {
    TOTAL.set(Some(0));
    work();
    TOTAL.take().unwrap_or(0)
}

pub(super) fn add_steps(statement: &rusqlite::Statement<'_>) {
    let steps = statement.reset_status(rusqlite::StatementStatus::VmStep);
    TOTAL.set(TOTAL.get().map(|total| total + i64::from(steps)));
}

/// Call it with -1 as a transaction begins, and with 1 as it ends.
pub(super) fn add_rows(client: &mut postgres::Client, sign: i64) {
    let sql = "SELECT SUM(seq_tup_read + COALESCE(idx_tup_fetch, 0))::BIGINT FROM pg_stat_xact_user_tables";
    let mut rows = || client.query_one(sql, &[]).unwrap().get::<_, i64>(0);
    TOTAL.set(TOTAL.get().map(|total| total + sign * rows()));
}
