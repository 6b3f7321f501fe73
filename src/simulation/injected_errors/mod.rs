//! Tests of the rare paths in the catalog, the store, the pool and the tree.
//!
//! The seeded runs leave it to chance which call fails. These tests choose the call, by `injection`,
//! and so reach the handling of errors and races that chance seldom or never does.

mod catalog;
mod cold_pages;
mod fixture;
mod injection;
mod pool;
mod store;
mod tree;
