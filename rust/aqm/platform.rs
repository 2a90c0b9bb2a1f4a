// SPDX-License-Identifier: GPL-2.0

//! What the algorithms need of the system that they run in.

use super::flow::FlowKey;
use core::ops::DerefMut;

/// An allocation failed.
#[derive(Clone, Copy, Debug)]
pub struct NoMemory;

/// Memory and secrets, for the options that need them. Never used per packet, hashing apart.
pub trait Platform {
    /// One value on the heap.
    type Boxed<T: Send>: DerefMut<Target = T> + Send;
    /// Many values on the heap.
    type Table<T: Send>: DerefMut<Target = [T]> + Send;
    /// The key of a hash that outsiders cannot predict.
    type Secret: Send;

    /// Moves a value to the heap.
    fn boxed<T: Send>(value: T) -> Result<Self::Boxed<T>, NoMemory>;
    /// Allocates `length` copies of `value`.
    fn table<T: Clone + Send>(length: usize, value: T) -> Result<Self::Table<T>, NoMemory>;
    /// A new key.
    fn secret() -> Self::Secret;
    /// The keyed hash of a flow.
    fn hash(secret: &Self::Secret, flow: &FlowKey) -> u64;
    /// A random number.
    fn seed() -> u32;
}
