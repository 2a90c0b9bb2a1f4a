// SPDX-License-Identifier: GPL-2.0

//! Reads an interface's configuration and its state, plans, applies and checks.

#![forbid(unsafe_code)]

mod config;
mod document;
mod filter;
mod interface;
mod obstacles;
mod plan;
mod slips;
mod state;
mod step;
pub mod subscribers;

pub use config::Config;
pub use document::{read_up_to, Document};
pub use interface::Interface;
