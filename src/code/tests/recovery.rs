//! Plans, updates and verdicts on real bytes, for every shape.

use super::{Stripe, every_shape, layout};
use crate::code::cost::losses;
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

/// The chains, each with its members taken down to data cells.
fn chains(layout: &Layout) -> impl Iterator<Item = CellSet> {
    let parities = layout.data_cells()..layout.cells();
    parities.map(|parity| layout.sources(parity).iter().copied().chain([parity]).collect())
}

/// The lost cells that are no sum of what the chains have of `lost`, found the slow and obvious way.
fn undetermined(layout: &Layout, lost: CellSet) -> CellSet {
    let reduced = |basis: &[CellSet], sum: CellSet| {
        let leads =
            |row: &CellSet, sum: CellSet| row.iter().next().is_some_and(|cell| sum.contains(cell));
        basis.iter().fold(sum, |sum, row| if leads(row, sum) { sum ^ *row } else { sum })
    };
    let mut basis = Vec::new();
    chains(layout).for_each(|chain| basis.push(reduced(&basis, chain & lost)));
    lost.iter().filter(|&cell| !reduced(&basis, CellSet::from_iter([cell])).is_empty()).collect()
}

#[test]
fn any_columns_within_the_parity_are_recovered() {
    let mut random = fastrand::Rng::with_seed(1);
    for shape in every_shape() {
        let layout = shape.layout();
        let stripe = Stripe::random(layout, layout.data_cells(), &mut random);
        for columns in (1..=shape.parity()).flat_map(|count| losses(shape.width(), count)) {
            assert_answered(layout, &stripe, &layout.rebuilding(layout.cells_in(columns)));
        }
    }
}

#[test]
fn any_cells_of_three_lost_columns_are_recovered_however_full_the_stripe() {
    let mut random = fastrand::Rng::with_seed(6);
    for shape in every_shape().into_iter().filter(|shape| shape.parity() == 3) {
        let (layout, triples) = (shape.layout(), losses(shape.width(), 3));
        for _ in 0..20 {
            let used = random.usize(..=layout.data_cells());
            let stripe = Stripe::random(layout, used, &mut random);
            let lost = layout.cells_in(random.choice(&triples).unwrap().clone());
            let wanted = random_cells(layout.cells(), 30, &mut random);
            assert_answered(layout, &stripe, &Question { wanted, used, ..layout.rebuilding(lost) });
        }
    }
}

#[test]
fn three_columns_take_few_xors_beyond_summing_their_chains_and_one_cell_takes_one_sum() {
    for width in [8, 12, 18] {
        let layout = super::shape(Code::Code56, width, 3).layout();
        for columns in losses(width, 3) {
            let lost = layout.cells_in(columns);
            let plan = layout.plan(&layout.rebuilding(lost)).unwrap();
            assert!(plan.xors() <= lost.len() * (width + 1), "{} at {width}", plan.xors());
        }
        let lost = layout.cells_in([0, 1, 3]);
        let plan = |cell| {
            let wanted = CellSet::from_iter([cell]);
            layout.plan(&Question { wanted, ..layout.rebuilding(lost) }).unwrap()
        };
        assert!(lost.iter().map(plan).all(|plan| plan.inputs().len() < layout.data_cells()));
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
fn scattered_losses_in_partial_stripes_are_recovered_as_far_as_the_chains_determine_them() {
    let mut random = fastrand::Rng::with_seed(2);
    for shape in every_shape().into_iter().filter(|shape| !shape.code().is_baseline()) {
        let (layout, cells) = (shape.layout(), shape.layout().cells());
        for _ in 0..30 {
            let used = random.usize(..=2 * layout.data_cells()).min(layout.data_cells());
            let stripe = Stripe::random(layout, used, &mut random);
            let mut question = Question {
                wanted: random_cells(cells, 2 * cells, &mut random),
                lost: random_cells(cells, 5 * shape.width(), &mut random),
                at_hand: random_cells(cells, cells, &mut random),
                used,
            };
            let stuck = undetermined(layout, question.lost - zero_cells(&stripe));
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
fn a_lost_parity_of_two_is_computed_from_data_alone() {
    for shape in
        every_shape().into_iter().filter(|shape| !shape.code().is_baseline() && shape.parity() < 3)
    {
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
fn two_parities_or_three_locate_one_corrupt_column_and_one_parity_only_notices_it() {
    let mut random = fastrand::Rng::with_seed(5);
    let mut shapes = every_shape();
    shapes.retain(|shape| shape.parity() > 0 && shape.raid5_layout() == Raid5Layout::default());
    for shape in shapes {
        let layout = shape.layout();
        let verdict = |stripe: &Stripe| layout.locate(&stripe.cells(0..layout.cells()));
        let intact = Stripe::random(layout, layout.data_cells(), &mut random);
        assert_eq!(verdict(&intact), Verdict::Consistent, "{shape}");

        for column in 0..shape.width() {
            let expected = match shape.parity() {
                2.. => Verdict::Column(column),
                _ => Verdict::Ambiguous,
            };
            let (mut stripe, cells) = (intact.clone(), layout.column(column));
            stripe.0[cells[random.usize(..cells.len())]][3] ^= 1;
            assert_eq!(verdict(&stripe), expected, "{shape}: one bit");
            cells.iter().for_each(|&cell| random.fill(&mut stripe.0[cell]));
            assert_eq!(verdict(&stripe), expected, "{shape}: a whole column");
        }

        let mut stripe = intact;
        layout.cells_in([0, 1]).iter().for_each(|cell| random.fill(&mut stripe.0[cell]));
        assert_eq!(verdict(&stripe), Verdict::Ambiguous, "{shape}: two columns");
    }
}

#[test]
fn three_parities_never_take_two_corrupt_columns_for_one() {
    let layout = super::shape(Code::Code56, 8, 3).layout();
    let mut random = fastrand::Rng::with_seed(7);
    let intact = Stripe::random(layout, layout.data_cells(), &mut random);
    // Two columns of a stripe that differs in one data cell are the damage that looks most honest.
    for cell in 0..layout.data_cells() {
        let mut other = intact.clone();
        random.fill(&mut other.0[cell]);
        other.encode(layout);
        for columns in losses(layout.width(), 2) {
            let mut stripe = intact.clone();
            layout
                .cells_in(columns.clone())
                .iter()
                .for_each(|cell| stripe.0[cell] = other.0[cell].clone());
            let differs = |&column: &usize| {
                layout.column(column).iter().any(|&cell| stripe.0[cell] != intact.0[cell])
            };
            if columns.iter().all(differs) {
                assert_eq!(layout.locate(&stripe.cells(0..layout.cells())), Verdict::Ambiguous);
            }
        }
    }
}
