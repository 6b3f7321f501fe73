//! Histories written out by hand. The simulation tries real ones.

use super::*;
use crate::code::{Code, Raid5Layout, Shape};
use crate::pool::label::state::{MAX_ANCESTORS, MemberEntry, MemberList};
use crate::pool::{PoolId, Role, Settings};

const ALL: &[u64] = &[1, 2, 3, 4, 5];

/// A state with its writer's log, as each of its current members has them.
#[derive(Clone)]
struct World {
    state: State,
    log: LogRange,
}

impl World {
    fn new() -> Self {
        let shape = Shape::new(Code::Code56, Raid5Layout::default(), 5, 2).unwrap();
        let mut state = State::initial(Settings { shape, element_bytes: None });
        let entry =
            |id: &u64| MemberEntry { member: MemberId(*id), role: Role::Active, last_path: vec![] };
        state.member_list.entries = ALL.iter().map(entry).collect();
        Self { state, log: LogRange::default() }.mounted(100, ALL)
    }

    /// After a mount that crashed while writing its first labels.
    fn half_mounted(&self, writer: u64, present: &[u64]) -> Self {
        let ids = |ids: &[u64]| ids.iter().copied().map(MemberId).collect::<Vec<_>>();
        let parent = Ancestor {
            last: StateId { writer: self.log.writer, stamp: self.state.stamp },
            log_end: self.log.end,
            unasked: ids(ALL).into_iter().filter(|id| !present.contains(&id.0)).collect(),
        };
        let origin = (self.state.stamp.epoch + 1, Some(parent));
        let state = self.state.successor(
            origin,
            &self.state.member_list,
            (ids(present), &ids(present)),
            &[],
        );
        Self { state, log: LogRange { writer: WriterId(writer), start: 0, end: 0 } }
    }

    fn mounted(&self, writer: u64, present: &[u64]) -> Self {
        let mut world = self.half_mounted(writer, present);
        world.state.confirm(WriterId(writer));
        world
    }

    fn logged(&self, records: u64) -> Self {
        Self { log: LogRange { end: self.log.end + records, ..self.log }, ..self.clone() }
    }

    fn without_entries(mut self, gone: &[u64]) -> Self {
        let MemberList { entries, .. } = &mut self.state.member_list;
        entries.retain(|entry| !gone.contains(&entry.member.0));
        self
    }

    fn with_three_parities(mut self) -> Self {
        self.state.member_list.settings.shape =
            Shape::new(Code::Code56, Raid5Layout::default(), 5, 3).unwrap();
        self
    }

    fn on(&self, member: u64) -> Evidence {
        let (member, claimed_by) = (MemberId(member), self.state.stamp.epoch);
        let label =
            Label { pool: PoolId(1), member, writes: 1, claimed_by, state: self.state.clone() };
        Evidence::new(Slots { newer: label, format: Format::Current, older: None }, |_| self.log)
    }

    fn includes(&self, other: &Self, member: u64) -> bool {
        self.on(1).history().includes(&other.on(member))
    }
}

/// Who is left out when each world is found on these members, or `None` if the pool is refused.
fn left_out(sides: &[(&World, &[u64])]) -> Option<Vec<u64>> {
    let found: Vec<_> =
        sides.iter().flat_map(|(world, ids)| ids.iter().map(|id| world.on(*id))).collect();
    let choice = choose_history(&found.iter().collect::<Vec<_>>())?;
    choice.is_clear.then(|| choice.diverged.iter().map(|member| member.0).collect())
}

#[test]
fn a_copy_belongs_until_it_is_mounted_however_high_it_counts() {
    let backup = World::new();
    let real = backup.mounted(1, ALL).logged(3);
    assert!(
        real.includes(&backup, 2) && real.on(1).history().shows_as_restored(&backup.on(2).label)
    );
    let mut copy = backup;
    for writer in 10..13 {
        copy = copy.mounted(writer, ALL);
        assert!(!real.includes(&copy, 2) && !copy.includes(&real, 2));
    }
}

#[test]
fn a_copy_of_a_running_pool_lacks_the_records_since() {
    let snapshot = World::new().logged(4);
    let (copy, copy_of_three) = (snapshot.mounted(1, ALL), snapshot.mounted(2, &[1, 2, 3]));
    assert!(copy.includes(&snapshot, 5) && !copy.includes(&snapshot.logged(1), 5));
    // One record more on a backend that was not asked is what a crash leaves.
    assert!(copy_of_three.includes(&snapshot.logged(1), 5));
    assert!(!copy_of_three.includes(&snapshot.logged(2), 5));
    assert!(!copy.includes(&snapshot.logged(1).half_mounted(3, ALL), 5));
}

#[test]
fn a_torn_record_may_reach_a_backend_through_an_interrupted_mount() {
    let before = World::new().logged(2);
    let real = before.mounted(1, &[2, 3, 4, 5]);
    assert!(real.includes(&before.logged(1).half_mounted(2, ALL), 2));
}

#[test]
fn a_copy_from_the_same_mount_is_known_for_one_after_the_backend_has_left() {
    let copied = World::new();
    let checkpoint = |world: &World, present: &[u64]| {
        let (mut next, current) =
            (world.clone(), Vec::from_iter(present.iter().copied().map(MemberId)));
        next.state = world.state.successor(
            (1, None),
            &world.state.member_list,
            (current.clone(), &current),
            &[],
        );
        next.state.confirm(world.log.writer);
        next
    };
    let left = checkpoint(&copied, ALL);
    let real = checkpoint(&left, &[1, 2, 3, 4]).on(1);
    assert!(real.history().shows_as_restored(&copied.on(5).label));
    assert!(!real.history().shows_as_restored(&left.on(5).label));
}

#[test]
fn states_that_were_never_confirmed_count_for_nothing() {
    let before = World::new().logged(2);
    let interrupted = before.half_mounted(1, ALL).half_mounted(2, ALL).half_mounted(3, ALL);
    let real = before.mounted(4, &[1, 2, 3]);
    assert!(real.includes(&interrupted, 5) && !interrupted.includes(&real, 1));
    assert_eq!(left_out(&[(&real, &[1]), (&interrupted, &[4, 5])]), Some(vec![]));
    assert!(!real.includes(&interrupted.logged(1), 5));
}

#[test]
fn a_backend_that_is_missing_belongs_for_longer_than_writers_are_remembered() {
    let (old, left) = (World::new(), World::new().mounted(1, ALL));
    let writers = 1000..1010 + MAX_ANCESTORS as u64;
    let real = writers.fold(left.clone(), |world, writer| world.mounted(writer, &[1, 2, 3, 4]));
    assert_eq!(real.state.ancestors.len(), MAX_ANCESTORS);
    assert!(real.includes(&left, 5) && !real.includes(&left, 4) && !real.includes(&old, 5));
}

#[test]
fn without_ancestors_equal_counters_are_no_proof() {
    let of_release_0_1 = |mut world: World| {
        (world.state.ancestors, world.state.held) = Default::default();
        world
    };
    let before = World::new();
    let real = of_release_0_1(before.mounted(1, ALL).logged(3));
    let copy = of_release_0_1(before.mounted(2, ALL).mounted(3, &[1]));
    let found = [copy.on(1), real.on(2), real.on(3)];
    let choice = choose_history(&found.each_ref()).unwrap();
    assert_eq!(choice.presumed, [MemberId(2), MemberId(3)]);
}

#[test]
fn only_one_odd_backend_is_left_out_and_only_by_three_or_more() {
    let before = World::new();
    let (real, copy) = (before.mounted(1, ALL), before.mounted(2, ALL).mounted(3, ALL));
    assert_eq!(left_out(&[(&copy, &[1]), (&real, &[2, 3, 4, 5])]), Some(vec![1]));
    assert_eq!(left_out(&[(&copy, &[1, 2]), (&real, &[3, 4, 5])]), None);
    assert_eq!(left_out(&[(&copy, &[1]), (&real, &[2, 3])]), None);
    // Those that are older than the fork take neither side.
    assert_eq!(left_out(&[(&copy, &[1]), (&real, &[2]), (&before, &[3, 4, 5])]), None);
    assert_eq!(left_out(&[(&copy, &[1, 2]), (&real, &[3]), (&before, &[4, 5])]), None);
    assert_eq!(left_out(&[(&copy, &[1]), (&real, &[2, 3, 4]), (&before, &[5])]), Some(vec![1]));
}

#[test]
fn as_many_backends_as_parity_covers_outvote_nobody() {
    let before = World::new();
    let (real, copy) = (before.mounted(1, ALL).with_three_parities(), before.mounted(2, ALL));
    assert_eq!(left_out(&[(&copy, &[1, 2, 3]), (&real, &[4])]), None);
    assert_eq!(left_out(&[(&copy, &[1]), (&real, &[2, 3, 4])]), None);
    assert_eq!(left_out(&[(&copy, &[1]), (&real, &[2, 3, 4, 5])]), Some(vec![1]));
}

#[test]
fn a_removed_backend_has_a_say_unless_it_is_too_old_to_be_placed() {
    let before = World::new();
    let real = before.mounted(1, &[1, 2, 3]).without_entries(&[4, 5]);
    let apart = before.mounted(2, &[4, 5]).mounted(3, &[4, 5]);
    assert_eq!(left_out(&[(&real, &[1, 2, 3]), (&before, &[4, 5])]), Some(vec![]));
    assert_eq!(left_out(&[(&real, &[1, 2, 3]), (&apart, &[5])]), Some(vec![5]));
    assert_eq!(left_out(&[(&real, &[1, 2, 3]), (&apart, &[4, 5])]), None);

    let writers = 1000..1010 + MAX_ANCESTORS as u64;
    let later = writers.fold(real, |world, writer| world.mounted(writer, &[1, 2, 3]));
    assert_eq!(left_out(&[(&later, &[1, 2, 3]), (&before, &[4, 5])]), Some(vec![4, 5]));
    assert_eq!(left_out(&[(&later, &[1]), (&before, &[4, 5])]), Some(vec![4, 5]));
    let alone = later.without_entries(&[3]);
    assert_eq!(left_out(&[(&alone, &[1, 2]), (&before, &[3, 4, 5])]), None);
}
