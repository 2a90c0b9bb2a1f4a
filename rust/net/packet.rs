// SPDX-License-Identifier: GPL-2.0

//! An owned `struct sk_buff`.

use super::bindings as c;
use super::size_table::SizeTable;
use core::marker::PhantomData;
use core::mem::ManuallyDrop;
use core::ptr::{self, NonNull};

/// Our part of the control block, which is ours for as long as the packet is.
#[repr(C, packed)]
pub(super) struct Private {
    pub(super) arrival: u64,
    pub(super) metadata: u32,
    /// Spares dequeue the cache line of `skb_shared_info`.
    segments: u16,
    is_gso: bool,
    /// See [`Packet::reserve`].
    reserved: bool,
}

const _: () = assert!(size_of::<Private>() <= c::RUST_SIZE_skb_private as usize);

pub(super) fn private(skb: *mut c::sk_buff) -> *mut Private {
    c::skb_private(skb).cast()
}

/// A packet, which cannot outlive the callback that it was given to.
///
/// # Invariants
///
/// The `sk_buff` is valid, on no list, and ours: to free, unless it is reserved. Its control block
/// is laid out as a qdisc's, and the last three fields of [`Private`] are set.
pub struct Packet<'a>(NonNull<c::sk_buff>, PhantomData<*mut &'a ()>);

impl<'a> Packet<'a> {
    /// Takes over a packet that was not in our queues.
    ///
    /// # Safety
    ///
    /// `skb` must meet the invariants, except that its [`Private`] need not be set.
    #[inline(always)]
    pub(super) unsafe fn adopt(skb: *mut c::sk_buff) -> Self {
        // SAFETY: The caller vouches for all but the fields that are set next.
        let packet = unsafe { Self::from_raw(skb) };
        let is_gso = packet.has_gso_size();
        let segments = match is_gso {
            // SAFETY: A valid `sk_buff` has a valid `skb_shared_info`.
            true => match unsafe { *c::shinfo_gso_segs(packet.shared_info()) } {
                0 => packet.count_segments(),
                segments => segments,
            },
            false => 1,
        };
        // SAFETY: The control block is ours.
        unsafe {
            let private = private(skb);
            ((*private).segments, (*private).is_gso, (*private).reserved) =
                (segments, is_gso, false);
        }
        packet
    }

    /// As [`Packet::adopt`], unless it is an aggregate, which is left to the caller.
    ///
    /// # Safety
    ///
    /// As for [`Packet::adopt`].
    #[inline(always)]
    pub(super) unsafe fn adopt_whole(skb: *mut c::sk_buff) -> Option<Self> {
        // SAFETY: The caller vouches for it, and `has_gso_size` does not read the control block.
        unsafe {
            (!ManuallyDrop::new(Self::from_raw(skb)).has_gso_size()).then(|| Self::adopt(skb))
        }
    }

    /// Works the count out from the headers. BPF programs that resize a packet, guests and some
    /// drivers leave `gso_segs` at zero.
    #[cold]
    fn count_segments(&self) -> u16 {
        let info = self.shared_info();
        // SAFETY: A valid `sk_buff` has a valid `skb_shared_info`.
        let (kind, size) = unsafe { (*c::shinfo_gso_type(info), *c::shinfo_gso_size(info)) };
        // SAFETY: The `sk_buff` is valid.
        let transport = match unsafe { c::rust_net_skb_encapsulation(self.as_ptr()) } {
            true => self.offset_of(c::skb_inner_transport_header),
            false => self.offset_of(c::skb_transport_header),
        };
        let headers = match self.read(transport.wrapping_add(12)) {
            Some([words]) if kind & c::RUST_GSO_TCP != 0 => {
                transport.wrapping_add(usize::from(words >> 4) << 2)
            }
            // Nobody has found the transport header. One segment too many is the lesser error.
            _ if transport > self.size() => 0,
            _ => transport.wrapping_add(8),
        };
        let further = self
            .size()
            .saturating_sub(headers)
            .saturating_sub(1)
            .checked_div(size.into());
        u16::try_from(further.unwrap_or(0).saturating_add(1)).unwrap_or(u16::MAX)
    }

    /// While a packet is reserved, dropping or discarding it does not free the `sk_buff`.
    #[inline(always)]
    pub(super) fn reserve(&mut self, reserved: bool) {
        // SAFETY: The control block is ours.
        unsafe { (*private(self.as_ptr())).reserved = reserved };
    }

    #[inline(always)]
    pub(super) fn is_reserved(&self) -> bool {
        // SAFETY: The control block is ours.
        unsafe { (*private(self.as_ptr())).reserved }
    }

    #[inline(always)]
    pub(super) fn set_stamp(&mut self, arrival: u64, metadata: u32) {
        let private = private(self.as_ptr());
        // SAFETY: The control block is ours.
        unsafe { ((*private).arrival, (*private).metadata) = (arrival, metadata) };
    }

    /// # Safety
    ///
    /// `skb` must meet the invariants.
    #[inline(always)]
    pub(super) unsafe fn from_raw(skb: *mut c::sk_buff) -> Self {
        // SAFETY: A valid `sk_buff` is not at address zero.
        Self(unsafe { NonNull::new_unchecked(skb) }, PhantomData)
    }

    #[inline(always)]
    pub(super) fn as_ptr(&self) -> *mut c::sk_buff {
        self.0.as_ptr()
    }

    #[inline(always)]
    pub(super) fn into_raw(self) -> *mut c::sk_buff {
        ManuallyDrop::new(self).as_ptr()
    }

    /// Reads a field through one of the `skb_*` functions of the bindings.
    #[inline(always)]
    fn field<T: Copy>(&self, field: fn(*mut c::sk_buff) -> *mut T) -> T {
        // SAFETY: By the invariant the `sk_buff` is valid and ours, and every caller names one of
        // its fields.
        unsafe { *field(self.as_ptr()) }
    }

    #[inline(always)]
    fn shared_info(&self) -> *mut c::skb_shared_info {
        #[cfg(target_pointer_width = "64")]
        let end = self
            .field(c::skb_head)
            .wrapping_add(self.field(c::skb_end) as usize);
        #[cfg(not(target_pointer_width = "64"))]
        let end = self.field(c::skb_end);
        end.cast()
    }

    #[inline(always)]
    fn data(&self) -> NonNull<u8> {
        let data = self.field(c::skb_data);
        // SAFETY: A valid `sk_buff` has data.
        unsafe {
            core::hint::assert_unchecked(!data.is_null());
            NonNull::new_unchecked(data)
        }
    }

    #[inline(always)]
    fn is_linear_up_to(&self, end: Option<usize>) -> bool {
        let linear = self
            .field(c::skb_len)
            .wrapping_sub(self.field(c::skb_data_len));
        end.is_some_and(|end| end <= linear as usize)
    }

    /// The number of bytes.
    #[inline(always)]
    pub fn size(&self) -> usize {
        self.field(c::skb_len) as usize
    }

    /// The length that counts towards backlogs: with each segment's headers, and after `stab`.
    #[inline(always)]
    pub fn charge(&self) -> u32 {
        self.field(c::skb_pkt_len)
    }

    /// The memory that it holds.
    #[inline(always)]
    pub fn memory(&self) -> u32 {
        self.field(c::skb_truesize)
    }

    /// The EtherType.
    #[inline(always)]
    pub fn protocol(&self) -> u16 {
        u16::from_be(self.field(c::skb_protocol))
    }

    /// The flow hash that the stack or a device has given it, or zero if none has.
    #[inline(always)]
    pub fn hash(&self) -> u32 {
        self.field(c::skb_hash)
    }

    /// As [`Packet::hash`], but worked out from the headers if there is none yet.
    #[inline]
    pub fn flow_hash(&mut self) -> u32 {
        // SAFETY: The `sk_buff` is valid and ours.
        unsafe { c::rust_net_skb_get_hash(self.as_ptr()) }
    }

    #[inline(always)]
    pub(super) fn priority(&self) -> u32 {
        self.field(c::skb_priority)
    }

    /// The minor number that a filter on `clsact` has given it, or zero. The packet forgets it.
    #[inline(always)]
    pub fn take_tc_index(&mut self) -> u16 {
        // SAFETY: The `sk_buff` is valid and ours.
        unsafe { c::skb_tc_index(self.as_ptr()).replace(0) }
    }

    /// The firewall mark.
    #[inline(always)]
    pub fn mark(&self) -> u32 {
        self.field(c::skb_mark)
    }

    /// Where the network header starts. A sender can make this lie outside the packet.
    #[inline(always)]
    pub fn network_offset(&self) -> usize {
        self.offset_of(c::skb_network_header)
    }

    #[inline(always)]
    fn offset_of(&self, header: fn(*mut c::sk_buff) -> *mut u16) -> usize {
        let start = (self.field(c::skb_head) as usize).wrapping_add(self.field(header).into());
        start.wrapping_sub(self.field(c::skb_data) as usize)
    }

    /// Whether it is an aggregate that the device or the stack would split later.
    #[inline(always)]
    pub fn is_gso(&self) -> bool {
        // SAFETY: By the invariant, the control block is valid and ours.
        unsafe { (*private(self.as_ptr())).is_gso }
    }

    #[inline(always)]
    fn has_gso_size(&self) -> bool {
        // SAFETY: A valid `sk_buff` has a valid `skb_shared_info`.
        unsafe { *c::shinfo_gso_size(self.shared_info()) != 0 }
    }

    /// Whether it is an aggregate whose segments each keep their own headers, as GRO makes with
    /// `rx-gro-list`. Changing a header then changes only the first, so split it before marking.
    #[inline(always)]
    pub fn is_fraglist(&self) -> bool {
        // SAFETY: A valid `sk_buff` has a valid `skb_shared_info`.
        let gso_type = unsafe { *c::shinfo_gso_type(self.shared_info()) };
        self.is_gso() && gso_type & c::RUST_GSO_FRAGLIST != 0
    }

    /// How many packets it will be on the wire.
    #[inline(always)]
    pub fn segments(&self) -> u16 {
        // SAFETY: By the invariant, the control block is valid and ours.
        unsafe { (*private(self.as_ptr())).segments }
    }

    /// The time and the metadata that it was queued with. Meaningless before then.
    #[inline(always)]
    pub fn stamp(&self) -> (u64, u32) {
        let private = private(self.as_ptr());
        // SAFETY: The control block is ours, and allocating an `sk_buff` initialises it.
        unsafe { ((*private).arrival, (*private).metadata) }
    }

    /// Copies bytes out of the linear data, which is where headers nearly always are.
    #[inline(always)]
    pub fn read_linear<const N: usize>(&self, offset: usize) -> Option<[u8; N]> {
        self.is_linear_up_to(offset.checked_add(N)).then(|| {
            // SAFETY: The range lies in the linear data, which only methods that take `&mut self`
            // move. No reference is made, since C qdiscs set CE in a clone without unsharing it;
            // like a reader in C, we then see that byte's old value or its new one.
            unsafe { self.data().add(offset).cast().read() }
        })
    }

    /// The former name of [`Packet::read_linear`].
    #[doc(hidden)]
    #[inline(always)]
    pub fn glance<const N: usize>(&self, offset: usize) -> Option<[u8; N]> {
        self.read_linear(offset)
    }

    /// Copies bytes out, if the packet has them.
    #[inline(always)]
    pub fn read<const N: usize>(&self, offset: usize) -> Option<[u8; N]> {
        self.read_linear(offset).or_else(|| self.read_paged(offset))
    }

    #[cold]
    #[inline(always)]
    fn read_paged<const N: usize>(&self, offset: usize) -> Option<[u8; N]> {
        self.range_end(offset, N)?;
        let mut bytes = [0; N];
        // SAFETY: The `sk_buff` is valid, the range lies within it, and `bytes` is that long.
        let status = unsafe {
            c::skb_copy_bits(
                self.as_ptr(),
                offset as i32,
                bytes.as_mut_ptr().cast(),
                N as i32,
            )
        };
        (status == 0).then_some(bytes)
    }

    #[inline(always)]
    fn range_end(&self, offset: usize, length: usize) -> Option<i32> {
        offset
            .checked_add(length)
            .filter(|&end| end <= self.size())?
            .try_into()
            .ok()
    }

    /// Bytes to change, which are first made private if a clone shares them.
    ///
    /// Call [`Packet::forget_checksum`] too, unless the change leaves their sum as it was.
    #[inline(always)]
    pub fn modify<const N: usize>(&mut self, offset: usize) -> Option<&mut [u8; N]> {
        let cloned = u32::from(self.field(c::skb_cloned)) & c::RUST_CLONED_MASK != 0;
        if cloned || !self.is_linear_up_to(offset.checked_add(N)) {
            let end = self.range_end(offset, N)?;
            // SAFETY: The `sk_buff` is valid. Its data may be reallocated if it has no other
            // user, and `&mut self` shows that nothing borrows from it.
            if unsafe {
                c::rust_net_skb_shared(self.as_ptr())
                    || c::skb_ensure_writable(self.as_ptr(), end as u32) != 0
            } {
                return None;
            }
        }
        // SAFETY: The range lies in linear data that no clone reads: either it did already, or
        // `skb_ensure_writable` saw to it. A sender that keeps a reference to the `sk_buff` itself,
        // as pktgen does, has lent its headers to the stack until it is freed.
        Some(unsafe { self.data().add(offset).cast().as_mut() })
    }

    /// Discards any sum that a receiving device took of the whole packet.
    #[inline(always)]
    pub fn forget_checksum(&mut self) {
        // SAFETY: The `sk_buff` is valid and ours.
        unsafe { c::rust_net_forget_checksum(self.as_ptr()) };
    }

    /// Splits an aggregate into a list, or gives it back if that fails.
    pub(super) fn split(self, table: Option<SizeTable<'a>>) -> Result<Segments<'a>, Self> {
        // Segmenting may reallocate the data, which is forbidden while there is another user.
        // SAFETY: The `sk_buff` is valid.
        if !self.is_gso() || unsafe { c::rust_net_skb_shared(self.as_ptr()) } {
            return Ok(Segments::whole(self));
        }
        // SAFETY: The `sk_buff` is valid, ours alone, and on its way out of a device.
        let list = unsafe { c::rust_net_gso_segment(self.as_ptr()) };
        match list as isize {
            -4095..0 => Err(self),
            0 => Ok(Segments::whole(self)),
            _ => {
                // SAFETY: The packet is ours to free; the segments hold their own references.
                unsafe { c::rust_net_consume_skb(self.into_raw()) };
                // INVARIANT: `skb_gso_segment` returned a list that is now ours.
                Ok(Segments {
                    next: list,
                    fresh: true,
                    table,
                    lifetime: PhantomData,
                })
            }
        }
    }
}

impl Drop for Packet<'_> {
    fn drop(&mut self) {
        if !self.is_reserved() {
            // SAFETY: By the invariant, the `sk_buff` is ours to free.
            unsafe { c::rust_net_free_skb(self.as_ptr()) };
        }
    }
}

/// What is left of a split packet.
///
/// # Invariants
///
/// `next` is null, or heads a list of valid `sk_buff`s that are ours.
pub struct Segments<'a> {
    next: *mut c::sk_buff,
    /// Whether they are new, and so have the aggregate's length in their control blocks.
    fresh: bool,
    table: Option<SizeTable<'a>>,
    lifetime: PhantomData<Packet<'a>>,
}

impl<'a> Segments<'a> {
    fn whole(packet: Packet<'a>) -> Self {
        let skb = packet.into_raw();
        // SAFETY: The `sk_buff` is valid and ours.
        unsafe { *c::skb_next(skb) = ptr::null_mut() };
        // INVARIANT: It is a list of one.
        Self {
            next: skb,
            fresh: false,
            table: None,
            lifetime: PhantomData,
        }
    }
}

impl<'a> Iterator for Segments<'a> {
    type Item = Packet<'a>;

    #[inline(always)]
    fn next(&mut self) -> Option<Packet<'a>> {
        let skb = NonNull::new(self.next)?.as_ptr();
        // SAFETY: By the invariant `skb` is valid and ours, and it leaves the list here. Each
        // segment has a copy of the aggregate's control block.
        let segment = unsafe {
            self.next = c::skb_next(skb).replace(ptr::null_mut());
            Packet::adopt(skb)
        };
        if self.fresh {
            let size = segment.size() as u32;
            // SAFETY: The segment is ours.
            unsafe {
                *c::skb_pkt_len(skb) = self.table.as_ref().map_or(size, |table| table.charge(size));
                c::rust_net_set_pkt_segs(skb, segment.segments());
            }
        }
        Some(segment)
    }
}

impl Drop for Segments<'_> {
    fn drop(&mut self) {
        self.for_each(drop);
    }
}
