// SPDX-License-Identifier: GPL-2.0

//! The `stab` of `tc-stab(8)`, for the segments of a split packet. The kernel applies it only to
//! whole packets, and does not export the means.

use super::bindings as c;
use super::instance::Instance;
use core::ptr::NonNull;
use core::slice;

/// The kernel's bound on a packet's charge.
const MAX_CHARGE: i64 = 1 << 20;

pub(super) struct SizeTable<'a> {
    spec: &'a c::tc_sizespec,
    sizes: &'a [u16],
}

impl SizeTable<'_> {
    /// The root qdisc's table, if it has one.
    ///
    /// # Safety
    ///
    /// Bottom halves must stay off for as long as the result is used.
    pub(super) unsafe fn of(instance: Instance) -> Option<Self> {
        // SAFETY: With bottom halves off RCU keeps the root and its table alive. A table never
        // changes, and ends in `tsize` entries.
        unsafe {
            let table = NonNull::new(c::rust_net_size_table(instance.sch()))?.as_ptr();
            let spec = &*c::stab_spec(table);
            let sizes = table.byte_add(c::RUST_OFFSET_STAB_DATA as usize).cast();
            Some(Self {
                spec,
                sizes: slice::from_raw_parts(sizes, spec.tsize as usize),
            })
        }
    }

    /// What a packet of `size` bytes is charged.
    pub(super) fn charge(&self, size: u32) -> u32 {
        let padded = i64::from(size).wrapping_add(self.spec.overhead.into());
        self.look_up(padded).unwrap_or(padded).clamp(1, MAX_CHARGE) as u32
    }

    fn look_up(&self, size: i64) -> Option<i64> {
        let aligned = size
            .wrapping_add(self.spec.cell_align.into())
            .clamp(0, i32::MAX.into());
        let cell = (aligned as usize).wrapping_shr(self.spec.cell_log.into());
        // A packet beyond the table counts as so many whole tables, and a rest.
        let whole =
            (cell.checked_div(self.sizes.len())? as i64).wrapping_mul((*self.sizes.last()?).into());
        let rest = *self.sizes.get(cell.checked_rem(self.sizes.len())?)?;
        Some(
            whole
                .wrapping_add(rest.into())
                .min(MAX_CHARGE)
                .wrapping_shl(self.spec.size_log.into()),
        )
    }
}
