//! Each code survives every set of lost backends that its parity covers.

use crate::harness::*;

/// Takes away every set of as many backends as there are parities, and reads from a cold mount.
fn survives_every_loss(backends: usize, parity: usize, options: &str) {
    let pool = Pool::mounted(backends, &format!("--parity {parity} {options}"));
    // Each sync ends a stripe early, so both partial and full stripes are stored.
    let files = [
        Files::write(&pool.at("small"), 1, [1, 5000]),
        Files::write(&pool.at("large"), 2, [scaled(6 * MIB, 100 * MIB) + 1, 70 * KIB]),
    ];
    pool.unmount();

    for lost in losses(backends, parity) {
        println!("without {lost:?} of {backends}");
        pool.without(&lost, || {
            pool.mount_with("ro");
            files.iter().for_each(Files::verify);
            pool.unmount();
        });
    }
    pool.check();
}

#[test]
fn code56_survives_any_one_loss_with_one_parity() {
    for backends in scaled(vec![2, 4], (2..=17).collect()) {
        survives_every_loss(backends, 1, "--code code56");
    }
}

#[test]
fn code56_survives_any_two_losses() {
    for backends in scaled(vec![3, 5], vec![3, 4, 5, 6, 7, 8, 17]) {
        survives_every_loss(backends, 2, "--code code56");
    }
}

#[test]
fn short_code_survives_any_two_losses() {
    for backends in scaled(vec![5, 7], vec![5, 7, 11, 13]) {
        survives_every_loss(backends, 2, "--code short");
    }
}

#[test]
fn pcode_survives_any_two_losses() {
    for backends in scaled(vec![4, 5], vec![4, 5, 6, 7, 8, 9]) {
        survives_every_loss(backends, 2, "--code pcode");
    }
}

#[test]
fn rdp_survives_any_two_losses() {
    for backends in scaled(vec![4, 6], vec![4, 6, 8, 14]) {
        survives_every_loss(backends, 2, "--code rdp");
    }
}

#[test]
fn stripes_narrower_than_the_pool_survive_any_two_losses() {
    survives_every_loss(scaled(5, 8), 2, "--width 4");
}
