//! A SQLite file as SQL text, with the rows of each table in order.

use std::path::Path;

pub(crate) fn dump(file: &Path) -> String {
    let database = rusqlite::Connection::open(file).unwrap();
    let texts = |sql: &str| -> Vec<String> {
        let mut statement = database.prepare(sql).unwrap();
        statement.query_map((), |row| row.get(0)).unwrap().map(Result::unwrap).collect()
    };
    let mut lines =
        texts("SELECT 'PRAGMA user_version = ' || user_version FROM pragma_user_version");
    lines.extend(["PRAGMA foreign_keys = OFF".into(), "BEGIN".into()]);
    lines.extend(texts("SELECT sql FROM sqlite_schema WHERE sql IS NOT NULL ORDER BY rowid"));
    for table in texts("SELECT name FROM sqlite_schema WHERE type = 'table' ORDER BY name") {
        let columns =
            texts(&format!("SELECT 'quote(\"' || name || '\")' FROM pragma_table_info('{table}')"));
        let values = columns.join(" || ', ' || ");
        lines.extend(texts(&format!(
            "SELECT 'INSERT INTO {table} VALUES (' || {values} || ')' FROM {table} ORDER BY 1"
        )));
    }
    lines.join(";\n") + ";\nCOMMIT;\n"
}
