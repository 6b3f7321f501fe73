use proptest::prelude::*;

use super::*;
use crate::code::Raid5Layout;

fn shape(code: Code, width: usize, parity: usize) -> Shape {
    Shape::new(code, Raid5Layout::default(), width, parity).unwrap()
}

fn code56(width: usize, parity: usize) -> Shape {
    shape(Code::Code56, width, parity)
}

fn id(number: u64) -> MemberId {
    MemberId(number)
}

fn ids(numbers: &[u64]) -> Vec<MemberId> {
    numbers.iter().copied().map(id).collect()
}

/// Members `0..count`, all active, present and with ample free space.
fn rules(scope: Scope, shape: Shape, count: u64) -> MigrationRules {
    let backend = BackendView {
        role: Role::Active,
        present: true,
        free_bytes: 1000,
        replacement: None,
        written_off: false,
        for_parity: false,
    };
    MigrationRules {
        scope,
        shape,
        achievable: Some(shape),
        members: (0..count).map(|number| (id(number), backend)).collect(),
        domains: FailureDomains::default(),
        can_separate: true,
    }
}

impl MigrationRules {
    fn member(&mut self, number: u64) -> &mut BackendView {
        self.members.get_mut(&id(number)).unwrap()
    }

    fn replace(&mut self, old: u64, new: u64) {
        self.member(old).role = Role::Leaving;
        self.member(old).replacement = Some(id(new));
    }

    fn segment(&self, shape: Shape, members: &[u64]) -> SegmentLayout {
        SegmentLayout {
            shape,
            members: ids(members),
            sealed: true,
            has_current_framing: true,
            column_bytes: 100,
            achievable_when_freed: self.achievable,
        }
    }

    fn on(&self, shape: Shape, members: &[u64]) -> Action {
        self.action_for(&self.segment(shape, members))
    }
}

#[test]
fn a_replacement_on_a_disk_that_is_in_use_takes_no_second_column_of_a_segment() {
    let domains = FailureDomains::parse("a b c d a");
    let mut rules = MigrationRules {
        domains,
        achievable: Some(code56(3, 1)),
        ..rules(Scope::Fix, code56(4, 1), 5)
    };
    rules.replace(3, 4);
    assert_eq!(rules.on(code56(4, 1), &[0, 1, 2, 3]), Action::Evacuate);
    assert_eq!(
        rules.on(code56(3, 1), &[1, 2, 3]),
        Action::RewriteColumns(code56(3, 1), ids(&[1, 2, 4]))
    );

    // With its column lost the segment survives nothing, and any backend is better than none.
    rules.member(3).present = false;
    let rebuilt = Action::RewriteColumns(code56(4, 1), ids(&[0, 1, 2, 4]));
    assert_eq!(rules.on(code56(4, 1), &[0, 1, 2, 3]), rebuilt);
}

#[test]
fn columns_on_one_disk_are_separated_only_if_all_data_then_fits() {
    let domains = FailureDomains::parse("a a b c");
    let mut rules = MigrationRules {
        domains,
        achievable: Some(code56(3, 1)),
        ..rules(Scope::Fix, code56(4, 1), 4)
    };
    assert_eq!(rules.on(code56(4, 1), &[0, 1, 2, 3]), Action::Evacuate);
    assert_eq!(rules.on(code56(3, 1), &[1, 2, 3]), Action::Leave);
    rules.can_separate = false;
    assert_eq!(rules.on(code56(4, 1), &[0, 1, 2, 3]), Action::Leave);
}

#[test]
fn dropping_a_parity_does_not_leave_a_segment_to_one_disk() {
    let domains = FailureDomains::parse("a a b");
    let rules = MigrationRules { domains, ..rules(Scope::Demote, code56(2, 1), 3) };
    assert_eq!(rules.on(code56(3, 2), &[0, 1, 2]), Action::Evacuate);
    assert_eq!(
        rules.on(code56(3, 2), &[0, 2, 1]),
        Action::RewriteColumns(code56(2, 1), ids(&[0, 2]))
    );
}

#[test]
fn promotion_adds_one_column_on_the_new_backend() {
    let mut rules = rules(Scope::Promote, code56(5, 2), 6);
    rules.member(4).for_parity = true;
    rules.member(5).free_bytes = 9000;
    assert_eq!(
        rules.on(code56(4, 1), &[2, 3, 0, 1]),
        Action::RewriteColumns(code56(5, 2), ids(&[2, 3, 0, 1, 4]))
    );
    assert_eq!(
        rules.on(code56(3, 1), &[2, 3, 0]),
        Action::RewriteColumns(code56(4, 2), ids(&[2, 3, 0, 4]))
    );
    let unsealed = SegmentLayout { sealed: false, ..rules.segment(code56(4, 2), &[0, 1, 2, 4]) };
    assert_eq!(rules.action_for(&unsealed), Action::Leave);
}

#[test]
fn promotion_goes_on_without_an_old_backend_but_waits_for_the_new() {
    let mut rules = rules(Scope::Promote, code56(5, 2), 5);
    rules.achievable = Some(code56(4, 2));
    rules.member(1).present = false;
    assert_eq!(
        rules.on(code56(4, 1), &[0, 1, 2, 3]),
        Action::RewriteColumns(code56(5, 2), ids(&[0, 1, 2, 3, 4]))
    );
    rules.member(1).present = true;
    rules.member(4).present = false;
    assert_eq!(rules.on(code56(4, 1), &[0, 1, 2, 3]), Action::Blocked(Obstacle::Absent(id(4))));
}

#[test]
fn promotion_waits_for_space_rather_than_restripe() {
    let mut rules = rules(Scope::Promote, code56(5, 2), 5);
    rules.member(4).free_bytes = 99;
    rules.achievable = Some(code56(4, 2));
    assert_eq!(rules.on(code56(4, 1), &[0, 1, 2, 3]), Action::Blocked(Obstacle::OutOfSpace));
}

#[test]
fn two_parities_are_added_or_dropped_in_one_step() {
    let promoting = rules(Scope::Promote, code56(5, 3), 5);
    assert!(matches!(
        promoting.on(code56(3, 1), &[2, 0, 1]),
        Action::RewriteColumns(shape, members) if shape == code56(5, 3) && members[..3] == ids(&[2, 0, 1])
    ));
    let mut demoting = rules(Scope::Demote, code56(3, 1), 5);
    (3..5).for_each(|member| demoting.member(member).role = Role::Leaving);
    assert_eq!(
        demoting.on(code56(5, 3), &[0, 4, 2, 3, 1]),
        Action::RewriteColumns(code56(3, 1), ids(&[0, 1, 2]))
    );
}

#[test]
fn repairing_adds_the_second_parity_while_the_third_has_to_wait() {
    let mut rules = rules(Scope::Fix, code56(4, 3), 4);
    rules.member(3).present = false;
    rules.achievable = Some(code56(3, 2));
    assert_eq!(
        rules.on(code56(2, 1), &[0, 1]),
        Action::RewriteColumns(code56(3, 2), ids(&[0, 1, 2]))
    );
}

#[test]
fn demotion_moves_only_the_leaving_column() {
    let mut rules = rules(Scope::Demote, code56(4, 1), 5);
    rules.member(4).role = Role::Leaving;
    assert_eq!(
        rules.on(code56(5, 2), &[0, 1, 2, 3, 4]),
        Action::RewriteColumns(code56(4, 1), ids(&[0, 1, 2, 3]))
    );
    assert_eq!(
        rules.on(code56(5, 2), &[3, 4, 0, 1, 2]),
        Action::RewriteColumns(code56(4, 1), ids(&[3, 2, 0, 1]))
    );
    assert_eq!(rules.on(shape(Code::PCode, 5, 2), &[0, 1, 2, 3, 4]), Action::Evacuate);
    rules.member(0).present = false;
    assert_eq!(rules.on(code56(5, 2), &[0, 1, 2, 3, 4]), Action::Blocked(Obstacle::Absent(id(0))));
}

#[test]
fn each_replaced_column_goes_to_its_own_replacement() {
    let mut rules = rules(Scope::Fix, code56(5, 2), 7);
    rules.replace(1, 6);
    rules.replace(3, 5);
    rules.member(1).present = false;
    rules.member(5).free_bytes = 9000;
    assert_eq!(
        rules.on(code56(5, 2), &[0, 1, 2, 3, 4]),
        Action::RewriteColumns(code56(5, 2), ids(&[0, 6, 2, 5, 4]))
    );
}

#[test]
fn a_rebuild_beyond_parity_waits_for_whoever_may_return() {
    let mut rules = rules(Scope::Fix, code56(4, 1), 6);
    for (old, new) in [(0, 4), (1, 5)] {
        rules.replace(old, new);
        rules.member(old).present = false;
    }
    rules.member(0).written_off = true;
    assert_eq!(rules.on(code56(4, 1), &[0, 1, 2, 3]), Action::Blocked(Obstacle::Absent(id(1))));
    rules.member(1).written_off = true;
    assert_eq!(
        rules.on(code56(4, 1), &[0, 1, 2, 3]),
        Action::RewriteColumns(code56(4, 1), ids(&[4, 5, 2, 3]))
    );
}

#[test]
fn a_drained_column_moves_if_a_backend_is_free_and_is_restriped_if_not() {
    for (count, expected) in
        [(5, Action::RewriteColumns(code56(4, 1), ids(&[4, 1, 2, 3]))), (4, Action::Evacuate)]
    {
        let mut rules = rules(Scope::Restripe, code56(count - 1, 1), count as u64);
        rules.member(0).role = Role::Leaving;
        assert_eq!(rules.on(code56(4, 1), &[0, 1, 2, 3]), expected);
    }
}

#[test]
fn repairing_widens_and_seals_but_leaves_what_is_as_good() {
    let rules = rules(Scope::Fix, code56(5, 1), 6);
    assert_eq!(rules.on(code56(4, 1), &[0, 1, 2, 3]), Action::Evacuate);
    assert_eq!(rules.on(code56(4, 2), &[0, 1, 2, 3]), Action::Leave);
    assert_eq!(rules.on(code56(6, 1), &[0, 1, 2, 3, 4, 5]), Action::Leave);
    let unsealed = SegmentLayout { sealed: false, ..rules.segment(code56(5, 1), &[0, 1, 2, 3, 4]) };
    assert_eq!(rules.action_for(&unsealed), Action::Seal);
}

#[test]
fn a_segment_that_is_narrow_for_lack_of_space_stays() {
    for scope in [Scope::Fix, Scope::Restripe] {
        let mut rules = rules(scope, code56(5, 1), 5);
        rules.achievable = Some(code56(3, 1));
        assert_eq!(rules.on(code56(3, 1), &[2, 3, 4]), Action::Leave);
    }
}

#[test]
fn growth_does_not_mistake_an_absence_for_lack_of_space() {
    let mut rules = rules(Scope::Restripe, code56(5, 1), 5);
    rules.member(4).present = false;
    rules.achievable = Some(code56(4, 1));
    assert_eq!(rules.on(code56(4, 1), &[0, 1, 2, 3]), Action::Blocked(Obstacle::Absent(id(4))));
}

#[test]
fn growth_at_the_same_width_evens_out_free_space() {
    let mut rules = rules(Scope::Spread, code56(3, 1), 4);
    assert_eq!(rules.on(code56(3, 1), &[0, 1, 2]), Action::Leave);
    rules.member(1).free_bytes = 500;
    assert_eq!(
        rules.on(code56(3, 1), &[0, 1, 2]),
        Action::RewriteColumns(code56(3, 1), ids(&[0, 3, 2]))
    );
}

fn any_shape() -> impl Strategy<Value = Shape> {
    let codes =
        prop::sample::select(vec![Code::Code56, Code::Code56, Code::Short, Code::PCode, Code::Rdp]);
    (codes, 0..=3usize, any::<prop::sample::Index>()).prop_filter_map(
        "no such shape",
        |(code, parity, index)| {
            let widths: Vec<_> =
                Shape::widths(code, parity).into_iter().filter(|&width| width <= 8).collect();
            (!widths.is_empty()).then(|| shape(code, *index.get(&widths), parity))
        },
    )
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(4000))]

    #[test]
    fn no_step_lowers_protection_or_acts_on_a_partial_view(
        scope in prop::sample::select(vec![Scope::Promote, Scope::Demote, Scope::Fix, Scope::Restripe, Scope::Spread]),
        (old, wanted, achievable) in (any_shape(), any_shape(), prop::option::of(any_shape())),
        fates in prop::collection::vec(0..12u8, 10),
    ) {
        let mut rules = MigrationRules { achievable, ..rules(scope, wanted, 10) };
        for (backend, fate) in rules.members.values_mut().zip(fates) {
            backend.role = if fate < 2 { Role::Leaving } else { Role::Active };
            backend.present = !matches!(fate, 1 | 2);
            backend.free_bytes = if fate == 3 { 0 } else { 1000 };
        }
        let segment = rules.segment(old, &(0..old.width() as u64).collect::<Vec<_>>());
        let floor = rules.protection(old, &segment.members).min(wanted.parity());
        let partial_view = rules.absent(&segment.members).any(|member| !rules.is_leaving(member));
        match rules.action_for(&segment) {
            Action::Evacuate => {
                prop_assert!(!partial_view);
                prop_assert!(achievable.unwrap().parity() >= floor);
            }
            Action::RewriteColumns(new, members) => {
                prop_assert!(rules.protection(new, &members) >= floor);
                prop_assert!(!partial_view || new.width() >= old.width());
                prop_assert!(members.iter().all(|&member| !rules.is_leaving(member)));
                let distinct: std::collections::BTreeSet<_> = members.iter().collect();
                prop_assert_eq!(distinct.len(), new.width());
            }
            Action::Leave | Action::Seal => {
                prop_assert!(segment.members.iter().all(|&member| !rules.is_leaving(member)));
            }
            Action::Blocked(_) => {}
        }
    }
}
