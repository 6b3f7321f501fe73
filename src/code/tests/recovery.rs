//! Plans, updates and verdicts on real bytes, for every shape.

use super::{Stripe, every_shape, layout};
use crate::code::{CellSet, Code, Layout, Question, Raid5Layout, Verdict};

fn random_cells(below: usize, at_most: usize, random: &mut fastrand::Rng) -> CellSet {
    let count = random.usize(..=at_most);
    (0..count).map(|_| random.usize(..below)).collect()
}

fn zero_cells(stripe: &Stripe) -> CellSet {
    let is_zero = |&cell: &usize| stripe.0[cell].iter().all(|&byte| byte == 0);
    (0..stripe.0.len()).filter(is_zero).collect()
}

fn assert_answered(layout: &Layout, stripe: &Stripe, question: &Question) {
    let plan = layout.plan(question).unwrap();
    let inputs: CellSet = plan.inputs().iter().copied().collect();
    let outputs: CellSet = plan.outputs().iter().copied().collect();
    let zero = zero_cells(stripe);
    assert!((inputs & (question.lost | zero)).is_empty(), "{question:?}");
    assert!((outputs & zero).is_empty(), "{question:?}");
    assert_eq!(outputs & question.wanted, (question.wanted & question.lost) - zero);
    stripe.assert_computed_by(&plan);
}

/// The lost cells that the chains do not reach, found the slow and obvious way.
fn left_after_peeling(layout: &Layout, mut lost: CellSet) -> CellSet {
    for _ in 0..lost.len() {
        for parity in layout.data_cells()..layout.cells() {
            let chain: CellSet = layout.sources(parity).iter().copied().chain([parity]).collect();
            if (chain & lost).len() == 1 {
                lost -= chain;
            }
        }
    }
    lost
}

#[test]
fn any_columns_within_the_parity_are_recovered() {
    let mut random = fastrand::Rng::with_seed(1);
    for shape in every_shape().into_iter().filter(|shape| shape.parity() > 0) {
        let layout = shape.layout();
        let stripe = Stripe::random(layout, layout.data_cells(), &mut random);
        for first in 0..shape.width() {
            let end = if shape.parity() == 2 { shape.width() } else { first + 1 };
            for second in first..end {
                let question = layout.rebuilding(layout.cells_in([first, second]));
                assert_answered(layout, &stripe, &question);
            }
        }
    }
}

#[test]
fn one_column_beyond_the_parity_is_refused() {
    for shape in every_shape() {
        let layout = shape.layout();
        let question = layout.rebuilding(layout.cells_in(0..=shape.parity()));
        assert!(layout.plan(&question).is_err(), "{shape}");
    }
}

#[test]
fn scattered_losses_in_partial_stripes_are_recovered_as_far_as_peeling_goes() {
    let mut random = fastrand::Rng::with_seed(2);
    for shape in every_shape().into_iter().filter(|shape| !shape.code().is_baseline()) {
        let (layout, cells) = (shape.layout(), shape.layout().cells());
        for _ in 0..30 {
            let used = random.usize(..=2 * layout.data_cells()).min(layout.data_cells());
            let stripe = Stripe::random(layout, used, &mut random);
            let mut question = Question {
                wanted: random_cells(cells, 2 * cells, &mut random),
                lost: random_cells(cells, 3 * shape.width(), &mut random),
                at_hand: random_cells(cells, cells, &mut random),
                used,
            };
            let stuck = left_after_peeling(layout, question.lost - zero_cells(&stripe));
            let refused = layout.plan(&question).err().map(|error| error.cells());
            assert_eq!(refused.unwrap_or_default(), stuck & question.wanted, "{shape}");
            question.wanted -= stuck;
            assert_answered(layout, &stripe, &question);
        }
    }
}

#[test]
fn encoding_reads_the_used_cells_and_writes_only_the_parities_they_touch() {
    let mut random = fastrand::Rng::with_seed(3);
    for shape in every_shape() {
        let (layout, full) = (shape.layout(), shape.layout().data_cells());
        for used in [0, 1, random.usize(..=full), full] {
            let stripe = Stripe::random(layout, used, &mut random);
            let plan = layout.encoding(used);
            let touched = (full..layout.cells()).collect::<CellSet>() - zero_cells(&stripe);
            let stored = plan.outputs().iter().filter(|&&cell| cell < layout.cells());
            assert!(plan.inputs().iter().copied().eq(0..used), "{shape}");
            assert_eq!(stored.copied().collect::<CellSet>(), touched, "{shape}");
            stripe.assert_computed_by(&plan);
        }
    }
}

#[test]
fn a_lost_parity_is_computed_from_data_alone() {
    for shape in every_shape().into_iter().filter(|shape| !shape.code().is_baseline()) {
        let layout = shape.layout();
        for parity in layout.data_cells()..layout.cells() {
            let plan = layout.plan(&layout.rebuilding([parity].into_iter().collect()));
            assert_eq!(plan.unwrap().inputs(), layout.sources(parity), "{shape}");
        }
    }
}

#[test]
fn a_plan_prefers_the_chain_that_is_at_hand() {
    let layout = layout(Code::Code56, 7);
    let lost: CellSet = [8].into_iter().collect();
    for parity in layout.parities_over(lost).iter() {
        let at_hand = layout.members(parity) - lost;
        let plan = layout.plan(&Question { at_hand, ..layout.rebuilding(lost) });
        let inputs: CellSet = plan.unwrap().inputs().iter().copied().collect();
        assert_eq!((inputs - at_hand).sole(), Some(parity));
    }
}

#[test]
fn an_update_leaves_the_parities_that_encoding_would() {
    let mut random = fastrand::Rng::with_seed(4);
    for shape in every_shape() {
        let layout = shape.layout();
        let old = Stripe::random(layout, layout.data_cells(), &mut random);
        let changed = random_cells(layout.data_cells(), 12, &mut random);
        let mut updated = old.clone();
        changed.iter().for_each(|cell| random.fill(&mut updated.0[cell]));
        let mut encoded = updated.clone();
        encoded.encode(layout);

        let update = layout.update(changed);
        let cells = updated.0.iter_mut().enumerate();
        let parities = cells.filter(|(cell, _)| update.parities().contains(cell));
        let mut parities: Vec<&mut [u8]> = parities.map(|(_, bytes)| &mut bytes[..]).collect();
        update.run(&old.cells(changed.iter()), &encoded.cells(changed.iter()), &mut parities);
        assert!(updated == encoded, "{shape}");
    }
}

#[test]
fn two_parities_locate_one_corrupt_column_and_one_parity_only_notices_it() {
    let mut random = fastrand::Rng::with_seed(5);
    let mut shapes = every_shape();
    shapes.retain(|shape| shape.parity() > 0 && shape.raid5_layout() == Raid5Layout::default());
    for shape in shapes {
        let layout = shape.layout();
        let verdict = |stripe: &Stripe| layout.locate(&stripe.cells(0..layout.cells()));
        let sound = Stripe::random(layout, layout.data_cells(), &mut random);
        assert_eq!(verdict(&sound), Verdict::Consistent, "{shape}");

        for column in 0..shape.width() {
            let expected = match shape.parity() {
                2 => Verdict::Column(column),
                _ => Verdict::Ambiguous,
            };
            let (mut stripe, cells) = (sound.clone(), layout.column(column));
            stripe.0[cells[random.usize(..cells.len())]][3] ^= 1;
            assert_eq!(verdict(&stripe), expected, "{shape}: one bit");
            cells.iter().for_each(|&cell| random.fill(&mut stripe.0[cell]));
            assert_eq!(verdict(&stripe), expected, "{shape}: a whole column");
        }

        let mut stripe = sound;
        layout.cells_in([0, 1]).iter().for_each(|cell| random.fill(&mut stripe.0[cell]));
        assert_eq!(verdict(&stripe), Verdict::Ambiguous, "{shape}: two columns");
    }
}
