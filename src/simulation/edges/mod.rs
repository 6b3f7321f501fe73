//! Tests of the rare paths in the catalog, the store, the pool and the tree.
