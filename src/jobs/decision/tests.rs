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

/// Members `0..count`, all active, present and roomy.
fn goal(scope: Scope, shape: Shape, count: u64) -> Goal {
    let standing = Standing {
        role: Role::Active,
        present: true,
        free_bytes: 1000,
        heir: None,
        written_off: false,
        for_parity: false,
    };
    Goal {
        scope,
        shape,
        reach: Some(shape),
        members: (0..count).map(|it| (id(it), standing)).collect(),
    }
}

impl Goal {
    fn member(&mut self, number: u64) -> &mut Standing {
        self.members.get_mut(&id(number)).unwrap()
    }

    fn replace(&mut self, old: u64, new: u64) {
        self.member(old).role = Role::Leaving;
        self.member(old).heir = Some(id(new));
    }

    fn segment(&self, shape: Shape, members: &[u64]) -> Placement {
        Placement {
            shape,
            members: ids(members),
            sealed: true,
            column_bytes: 100,
            reach_when_freed: self.reach,
        }
    }

    fn on(&self, shape: Shape, members: &[u64]) -> Decision {
        self.decide(&self.segment(shape, members))
    }
}

#[test]
fn promotion_adds_one_column_on_the_new_backend() {
    let mut goal = goal(Scope::Promote, code56(5, 2), 6);
    goal.member(4).for_parity = true;
    goal.member(5).free_bytes = 9000;
    assert_eq!(
        goal.on(code56(4, 1), &[2, 3, 0, 1]),
        Decision::Recolumn(code56(5, 2), ids(&[2, 3, 0, 1, 4]))
    );
    assert_eq!(
        goal.on(code56(3, 1), &[2, 3, 0]),
        Decision::Recolumn(code56(4, 2), ids(&[2, 3, 0, 4]))
    );
    let unsealed = Placement { sealed: false, ..goal.segment(code56(4, 2), &[0, 1, 2, 4]) };
    assert_eq!(goal.decide(&unsealed), Decision::Leave);
}

#[test]
fn promotion_goes_on_without_an_old_backend_but_waits_for_the_new() {
    let mut goal = goal(Scope::Promote, code56(5, 2), 5);
    goal.reach = Some(code56(4, 2));
    goal.member(1).present = false;
    assert_eq!(
        goal.on(code56(4, 1), &[0, 1, 2, 3]),
        Decision::Recolumn(code56(5, 2), ids(&[0, 1, 2, 3, 4]))
    );
    goal.member(1).present = true;
    goal.member(4).present = false;
    assert_eq!(goal.on(code56(4, 1), &[0, 1, 2, 3]), Decision::Blocked(Obstacle::Absent(id(4))));
}

#[test]
fn promotion_waits_for_room_rather_than_restripe() {
    let mut goal = goal(Scope::Promote, code56(5, 2), 5);
    goal.member(4).free_bytes = 99;
    goal.reach = Some(code56(4, 2));
    assert_eq!(goal.on(code56(4, 1), &[0, 1, 2, 3]), Decision::Blocked(Obstacle::NoRoom));
}

#[test]
fn demotion_moves_only_the_leaving_column() {
    let mut goal = goal(Scope::Demote, code56(4, 1), 5);
    goal.member(4).role = Role::Leaving;
    assert_eq!(
        goal.on(code56(5, 2), &[0, 1, 2, 3, 4]),
        Decision::Recolumn(code56(4, 1), ids(&[0, 1, 2, 3]))
    );
    assert_eq!(
        goal.on(code56(5, 2), &[3, 4, 0, 1, 2]),
        Decision::Recolumn(code56(4, 1), ids(&[3, 2, 0, 1]))
    );
    assert_eq!(goal.on(shape(Code::PCode, 5, 2), &[0, 1, 2, 3, 4]), Decision::Evacuate);
    goal.member(0).present = false;
    assert_eq!(goal.on(code56(5, 2), &[0, 1, 2, 3, 4]), Decision::Blocked(Obstacle::Absent(id(0))));
}

#[test]
fn each_replaced_column_goes_to_its_own_heir() {
    let mut goal = goal(Scope::Mend, code56(5, 2), 7);
    goal.replace(1, 6);
    goal.replace(3, 5);
    goal.member(1).present = false;
    goal.member(5).free_bytes = 9000;
    assert_eq!(
        goal.on(code56(5, 2), &[0, 1, 2, 3, 4]),
        Decision::Recolumn(code56(5, 2), ids(&[0, 6, 2, 5, 4]))
    );
}

#[test]
fn a_rebuild_beyond_parity_waits_for_whoever_may_return() {
    let mut goal = goal(Scope::Mend, code56(4, 1), 6);
    for (old, new) in [(0, 4), (1, 5)] {
        goal.replace(old, new);
        goal.member(old).present = false;
    }
    goal.member(0).written_off = true;
    assert_eq!(goal.on(code56(4, 1), &[0, 1, 2, 3]), Decision::Blocked(Obstacle::Absent(id(1))));
    goal.member(1).written_off = true;
    assert_eq!(
        goal.on(code56(4, 1), &[0, 1, 2, 3]),
        Decision::Recolumn(code56(4, 1), ids(&[4, 5, 2, 3]))
    );
}

#[test]
fn a_drained_column_moves_if_a_backend_is_free_and_is_restriped_if_not() {
    for (count, expected) in
        [(5, Decision::Recolumn(code56(4, 1), ids(&[4, 1, 2, 3]))), (4, Decision::Evacuate)]
    {
        let mut goal = goal(Scope::Restripe, code56(count - 1, 1), count as u64);
        goal.member(0).role = Role::Leaving;
        assert_eq!(goal.on(code56(4, 1), &[0, 1, 2, 3]), expected);
    }
}

#[test]
fn mending_widens_and_seals_but_leaves_what_is_as_good() {
    let goal = goal(Scope::Mend, code56(5, 1), 6);
    assert_eq!(goal.on(code56(4, 1), &[0, 1, 2, 3]), Decision::Evacuate);
    assert_eq!(goal.on(code56(4, 2), &[0, 1, 2, 3]), Decision::Leave);
    assert_eq!(goal.on(code56(6, 1), &[0, 1, 2, 3, 4, 5]), Decision::Leave);
    let unsealed = Placement { sealed: false, ..goal.segment(code56(5, 1), &[0, 1, 2, 3, 4]) };
    assert_eq!(goal.decide(&unsealed), Decision::Seal);
}

#[test]
fn a_segment_that_is_narrow_for_lack_of_room_stays() {
    for scope in [Scope::Mend, Scope::Restripe] {
        let mut goal = goal(scope, code56(5, 1), 5);
        goal.reach = Some(code56(3, 1));
        assert_eq!(goal.on(code56(3, 1), &[2, 3, 4]), Decision::Leave);
    }
}

#[test]
fn growth_does_not_mistake_an_absence_for_lack_of_room() {
    let mut goal = goal(Scope::Restripe, code56(5, 1), 5);
    goal.member(4).present = false;
    goal.reach = Some(code56(4, 1));
    assert_eq!(goal.on(code56(4, 1), &[0, 1, 2, 3]), Decision::Blocked(Obstacle::Absent(id(4))));
}

#[test]
fn growth_at_the_same_width_evens_out_free_space() {
    let mut goal = goal(Scope::Spread, code56(3, 1), 4);
    assert_eq!(goal.on(code56(3, 1), &[0, 1, 2]), Decision::Leave);
    goal.member(1).free_bytes = 500;
    assert_eq!(
        goal.on(code56(3, 1), &[0, 1, 2]),
        Decision::Recolumn(code56(3, 1), ids(&[0, 3, 2]))
    );
}

fn any_shape() -> impl Strategy<Value = Shape> {
    let codes =
        prop::sample::select(vec![Code::Code56, Code::Code56, Code::Short, Code::PCode, Code::Rdp]);
    (codes, 0..=2usize, any::<prop::sample::Index>()).prop_filter_map(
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
        scope in prop::sample::select(vec![Scope::Promote, Scope::Demote, Scope::Mend, Scope::Restripe, Scope::Spread]),
        (old, wanted, reach) in (any_shape(), any_shape(), prop::option::of(any_shape())),
        fates in prop::collection::vec(0..12u8, 10),
    ) {
        let mut goal = Goal { reach, ..goal(scope, wanted, 10) };
        for (standing, fate) in goal.members.values_mut().zip(fates) {
            standing.role = if fate < 2 { Role::Leaving } else { Role::Active };
            standing.present = !matches!(fate, 1 | 2);
            standing.free_bytes = if fate == 3 { 0 } else { 1000 };
        }
        let segment = goal.segment(old, &(0..old.width() as u64).collect::<Vec<_>>());
        let floor = goal.protection(old, &segment.members).min(wanted.parity());
        let partial_view = goal.absent(&segment.members).any(|member| !goal.is_leaving(member));
        match goal.decide(&segment) {
            Decision::Evacuate => {
                prop_assert!(!partial_view);
                prop_assert!(reach.unwrap().parity() >= floor);
            }
            Decision::Recolumn(new, members) => {
                prop_assert!(goal.protection(new, &members) >= floor);
                prop_assert!(!partial_view || new.width() >= old.width());
                prop_assert!(members.iter().all(|&member| !goal.is_leaving(member)));
                let distinct: std::collections::BTreeSet<_> = members.iter().collect();
                prop_assert_eq!(distinct.len(), new.width());
            }
            Decision::Leave | Decision::Seal => {
                prop_assert!(segment.members.iter().all(|&member| !goal.is_leaving(member)));
            }
            Decision::Blocked(_) => {}
        }
    }
}
