use std::collections::BTreeMap;
use std::convert::Infallible;

use super::*;

#[derive(Clone, Default)]
struct Side {
    copies: BTreeMap<i64, Marked>,
    leaves: BTreeMap<i64, Sum>,
}

fn marked(id: i64) -> Marked {
    let name = format!("{}:{id}", ["even", "odd"][id as usize % 2]).parse().unwrap();
    Marked { name, generation: Generation(1), sha256: Digest([0; 32]), damaged: false }
}

impl Side {
    fn with(ids: impl Iterator<Item = i64>) -> Self {
        let mut side = Self::default();
        for id in ids {
            let leaf = side.leaves.entry(leaf_of(id)).or_default();
            *leaf = *leaf + side.copies.entry(id).or_insert(marked(id)).mark(CopyId(id), None);
        }
        side
    }

    fn change(&mut self, id: i64, change: fn(&mut Marked)) {
        change(self.copies.get_mut(&id).unwrap());
        self.drifted(leaf_of(id)).unwrap();
    }
}

impl Store for Side {
    type Error = Infallible;

    fn leaves(
        &mut self,
        leaves: Range<i64>,
        each: &mut dyn FnMut(i64, Sum),
    ) -> Result<(), Infallible> {
        self.leaves.range(leaves).for_each(|(&leaf, &sum)| each(leaf, sum));
        Ok(())
    }

    fn marks(
        &mut self,
        ids: Range<i64>,
        view: &View,
        each: &mut dyn FnMut(i64, Sum),
    ) -> Result<(), Infallible> {
        let seen = self
            .copies
            .range(ids)
            .filter(|(id, it)| view.admits(CopyId(**id), it.name.as_str(), Time::UNIX_EPOCH));
        seen.for_each(|(&id, it)| each(id, it.mark(CopyId(id), view.salt)));
        Ok(())
    }

    fn drifted(&mut self, leaf: i64) -> Result<(), Infallible> {
        let marks = self.copies.range(ids_of(leaf)).map(|(&id, it)| it.mark(CopyId(id), None));
        self.leaves.insert(leaf, marks.fold(Sum::default(), Add::add));
        Ok(())
    }
}

/// The ids that differ, and the number of questions.
fn exchange(ours: &mut Side, theirs: &mut Side, view: &View) -> (Vec<i64>, usize) {
    let (mut ids, mut questions) = (Vec::new(), 0);
    let mut ask = |question: &Question| {
        assert!(question.is_fair());
        questions += 1;
        Ok::<_, Infallible>([question.answer(ours)?, question.answer(theirs)?])
    };
    let mut found = |batch: Vec<CopyId>| {
        assert!(batch.len() <= BATCH_FILES);
        ids.extend(batch.iter().map(|id| id.0));
        Ok(())
    };
    differences(view, &mut ask, &mut found).unwrap();
    (ids, questions)
}

#[test]
fn equal_sides_agree_at_the_first_question_and_each_kind_of_change_is_found() {
    let (far, whole) = (crate::Epoch(511).stamp(7), &View::default());
    let mut ours = Side::with((1..5000).chain([far]));
    assert_eq!(exchange(&mut ours.clone(), &mut ours, whole), (vec![], 1));

    let mut theirs = Side::with(2..5000);
    theirs.change(300, |it| it.generation = Generation(2));
    theirs.change(600, |it| it.sha256 = Digest([1; 32]));
    theirs.change(900, |it| it.name = "lab:other".parse().unwrap());
    // The same change to two neighbours must not cancel.
    [4000, 4001].into_iter().for_each(|id| theirs.change(id, |it| it.damaged = true));
    assert_eq!(exchange(&mut ours, &mut theirs, whole).0, [1, 300, 600, 900, 4000, 4001, far]);
}

#[test]
fn half_of_200_000_differ_and_all_are_found() {
    let (mut ours, mut theirs) = (Side::with(0..200_000), Side::with((0..200_000).step_by(2)));
    assert!(
        exchange(&mut ours, &mut theirs, &View::default())
            .0
            .into_iter()
            .eq((1..200_000).step_by(2))
    );
}

#[test]
fn a_view_narrows_the_comparison() {
    let found = |view| {
        exchange(
            &mut Side::with([1, 2, 3, 70_000, 70_001].into_iter()),
            &mut Side::with([3].into_iter()),
            &view,
        )
        .0
    };
    assert_eq!(found(View { prefix: Some("odd:".into()), ..View::default() }), [1, 70_001]);
    assert_eq!(found(View { after_copy: Some(CopyId(70_000)), ..View::default() }), [70_001]);
    assert_eq!(found(View { since: Some(Time::from_millis(1)), ..View::default() }), [0; 0]);
}

#[test]
fn a_drifted_leaf_mends_itself_and_one_that_hides_a_difference_falls_to_a_salted_pass() {
    let (mut ours, whole) = (Side::with(0..1000), &View::default());
    let mut theirs = ours.clone();
    theirs.leaves.insert(1, Sum([1, 2, 3, 4]));
    assert_eq!(exchange(&mut ours, &mut theirs, whole).0, [0; 0]);
    assert_eq!(exchange(&mut ours, &mut theirs, whole), (vec![], 1));

    theirs.copies.remove(&500);
    assert_eq!(exchange(&mut ours, &mut theirs, whole).0, [0; 0]);
    assert_eq!(
        exchange(&mut ours, &mut theirs, &View { salt: Some(9), ..View::default() }).0,
        [500]
    );
}

#[test]
fn trees_merge_by_adding() {
    let root = |mut side: Side| {
        Question { level: ROOT_LEVEL, nodes: vec![0], view: View::default() }
            .answer(&mut side)
            .unwrap()[0][0]
    };
    assert_eq!(root(Side::with(0..300)) + root(Side::with(300..900)), root(Side::with(0..900)));
}

#[test]
fn a_question_that_is_out_of_bounds_is_not_fair() {
    let salted = View { salt: Some(1), ..View::default() };
    for (level, node, view) in [
        (0, 0, View::default()),
        (15, 0, View::default()),
        (14, 1, View::default()),
        (3, -1, View::default()),
        (9, 0, salted),
    ] {
        assert!(!Question { level, nodes: vec![node], view }.is_fair(), "{level}");
    }
}
