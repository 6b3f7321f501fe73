//! How a pool reports its health: status, metrics, alerts, history and mail.

mod alerts;
mod history;
mod iostat;
mod mail;
mod status;
