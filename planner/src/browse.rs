//! Names as the files and folders of one level, in the order of their bytes.

use tapestead_common::wire::Browse;

/// Takes the names under a prefix one by one, and says where to read on.
#[derive(Debug)]
pub struct Browser<'a> {
    request: &'a Browse,
    room: usize,
    last: String,
    pub folders: Vec<String>,
    /// Set once it is full, and has seen that there is more.
    pub next: Option<String>,
}

impl<'a> Browser<'a> {
    pub fn new(request: &'a Browse, room: usize) -> Self {
        Self { request, room, last: request.after.clone(), folders: Vec::new(), next: None }
    }

    fn folder_of<'n>(&self, name: &'n str) -> Option<&'n str> {
        let Browse { prefix, delimiter, .. } = self.request;
        let at = name.strip_prefix(prefix)?.find(delimiter).filter(|_| !delimiter.is_empty())?;
        name.get(..prefix.len() + at + delimiter.len())
    }

    /// Says whether the name is listed as a file.
    pub fn take(&mut self, name: &str) -> bool {
        let folder = self.folder_of(name);
        let entry = folder.unwrap_or(name);
        if entry <= self.last.as_str() {
            return false;
        } else if self.room == 0 {
            self.next = Some(self.last.clone());
            return false;
        }
        (self.room, self.last) = (self.room - 1, entry.to_owned());
        self.folders.extend(folder.map(str::to_owned));
        folder.is_none()
    }

    /// No name between `name` and this need be seen: they are all in its folder.
    pub fn skip_from(&self, name: &str) -> String {
        let past_folder = self.folder_of(name).map(|folder| format!("{folder}{}", char::MAX));
        past_folder.filter(|it| it.as_str() > name).unwrap_or_else(|| name.to_owned())
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    fn page(
        names: &BTreeSet<String>,
        request: &Browse,
        room: usize,
    ) -> (Vec<String>, Option<String>) {
        let (mut browser, mut found) = (Browser::new(request, room), Vec::new());
        let mut after = browser.skip_from(&request.after);
        let is_next = |name: &str, after: &str| name > after && name.starts_with(&request.prefix);
        while let Some(name) = names.iter().find(|it| is_next(it, &after) && browser.next.is_none())
        {
            found.extend(browser.take(name).then(|| name.clone()));
            after = browser.skip_from(name);
        }
        found.append(&mut browser.folders);
        found.sort();
        (found, browser.next)
    }

    #[test]
    fn pages_of_any_size_give_each_file_and_folder_once() {
        let mut dice = fastrand::Rng::with_seed(1);
        for _ in 0..500 {
            let mut text = |lengths: std::ops::Range<usize>| -> String {
                let letters = ['a', 'b', '/', char::MAX];
                (0..dice.usize(lengths)).map(|_| letters[dice.usize(..4)]).collect()
            };
            let names = BTreeSet::from_iter((0..20).map(|_| text(1..6)));
            let (scope, prefix, delimiter) = ("lab".parse().unwrap(), text(0..2), text(0..3));
            let entry = |name: &String| match name.strip_prefix(&prefix)?.split_once(&delimiter) {
                Some((part, _)) if !delimiter.is_empty() => {
                    Some(format!("{prefix}{part}{delimiter}"))
                }
                _ => Some(name.clone()),
            };
            let expected = Vec::from_iter(BTreeSet::from_iter(names.iter().filter_map(entry)));
            let mut request =
                Browse { scope, prefix, delimiter, after: String::new(), limit: None };
            let (room, mut all) = (dice.usize(1..5), Vec::new());
            loop {
                let (found, next) = page(&names, &request, room);
                assert!(found.len() == room || (next.is_none() && found.len() < room));
                all.extend(found);
                let Some(next) = next else { break };
                request.after = next;
            }
            assert_eq!(all, expected, "{request:?}");
        }
    }
}
