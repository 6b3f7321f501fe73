pub(super) mod acl;
pub(super) mod attributes;
pub(super) mod copying;
pub(super) mod create;
pub(super) mod directory;
pub(super) mod protection;
pub(super) mod rename;
pub(super) mod xattr;
