// SPDX-License-Identifier: GPL-2.0

//! The plug-in that `tc` loads as `q_dualpi2.so`, and by links as the other qdiscs'.

use dualpi2_tc::show::{Json, Shown};
use dualpi2_tc::Qdisc;
use std::ffi::{c_char, c_int, c_void, CStr, CString};
use std::{ptr, slice};

type Parse = unsafe extern "C" fn(
    *const QdiscUtil,
    c_int,
    *const *const c_char,
    *mut c_void,
    *const c_char,
) -> c_int;
type Print = unsafe extern "C" fn(*const QdiscUtil, *mut c_void, *const u16) -> c_int;

/// iproute2's `struct qdisc_util`.
#[repr(C)]
pub struct QdiscUtil {
    next: *mut QdiscUtil,
    id: *const c_char,
    parse_options: Parse,
    print_options: Print,
    print_stats: Print,
    parse_class: Option<Parse>,
    print_class: Option<Print>,
    /// The callback for blocks, and room for any that `tc` may gain.
    unused: [usize; 6],
}

/// iproute2's `struct filter_util`.
#[repr(C)]
pub struct FilterUtil {
    next: *mut FilterUtil,
    id: [u8; 16],
    parse_options: extern "C" fn(
        *const FilterUtil,
        *mut c_char,
        c_int,
        *const *const c_char,
        *mut c_void,
    ) -> c_int,
    print_options: unsafe extern "C" fn(*const FilterUtil, *mut c_void, *const u16, u32) -> c_int,
}

/// Found by name, and linked into a list, by `tc`.
#[no_mangle]
pub static mut dualpi2_filter_util: FilterUtil = FilterUtil {
    next: ptr::null_mut(),
    id: *b"dualpi2\0\0\0\0\0\0\0\0\0",
    parse_options: parse_filter,
    print_options: print_filter,
};

extern "C" fn parse_filter(
    _: *const FilterUtil,
    _: *mut c_char,
    count: c_int,
    _: *const *const c_char,
    _: *mut c_void,
) -> c_int {
    if count != 0 {
        eprintln!("dualpi2: this filter takes no words; its entries are set by dualpi2-apply");
    }
    -c_int::from(count != 0)
}

unsafe extern "C" fn print_filter(
    _: *const FilterUtil,
    file: *mut c_void,
    attribute: *const u16,
    _: u32,
) -> c_int {
    // SAFETY: These are `tc`'s arguments for printing.
    unsafe {
        print(file, attribute, |payload| {
            Some(dualpi2_tc::show_entries(payload))
        })
    }
}

// What `tc` exports. Its `print_*` family is avoided: a colour argument's values have changed
// between versions.
extern "C" {
    fn addattr_l(
        message: *mut c_void,
        room: c_int,
        kind: c_int,
        data: *const c_void,
        length: c_int,
    ) -> c_int;
    fn is_json_context() -> bool;
    fn get_json_writer() -> *mut c_void;
    fn jsonw_name(writer: *mut c_void, name: *const c_char);
    fn jsonw_u64(writer: *mut c_void, value: u64);
    fn jsonw_s64(writer: *mut c_void, value: i64);
    fn jsonw_float(writer: *mut c_void, value: f64);
    fn jsonw_string(writer: *mut c_void, value: *const c_char);
    fn jsonw_null(writer: *mut c_void);
    fn jsonw_start_array(writer: *mut c_void);
    fn jsonw_end_array(writer: *mut c_void);
    fn jsonw_start_object(writer: *mut c_void);
    fn jsonw_end_object(writer: *mut c_void);
    fn print_nl();
    fn fputs(text: *const c_char, file: *mut c_void) -> c_int;
}

macro_rules! export {
    ($($symbol:ident = $name:literal, $has_classes:literal;)*) => {$(
        /// Found by name, and linked into a list, by `tc`.
        #[no_mangle]
        pub static mut $symbol: QdiscUtil = QdiscUtil {
            next: ptr::null_mut(),
            id: $name.as_ptr(),
            parse_options,
            print_options,
            print_stats,
            parse_class: if $has_classes { Some(parse_options) } else { None },
            print_class: if $has_classes { Some(print_options) } else { None },
            unused: [0; 6],
        };
    )*};
}

export! {
    dualpi2_qdisc_util = c"dualpi2", false;
    dualpi2_tree_qdisc_util = c"dualpi2_tree", true;
    csaqm_qdisc_util = c"csaqm", false;
    pvpie_qdisc_util = c"pvpie", false;
    pvmark_qdisc_util = c"pvmark", false;
}

/// # Safety
///
/// `util` must be one of the exported structures.
unsafe fn qdisc(util: *const QdiscUtil) -> Option<Qdisc> {
    // SAFETY: Each has a string literal as its `id`.
    Qdisc::named(unsafe { CStr::from_ptr((*util).id) }.to_str().ok()?)
}

unsafe extern "C" fn parse_options(
    util: *const QdiscUtil,
    count: c_int,
    words: *const *const c_char,
    message: *mut c_void,
    _: *const c_char,
) -> c_int {
    const NESTED_OPTIONS: c_int = 0x8000 | 2;
    // Far less than the 64 KiB that `tc` sets aside for a request.
    const ROOM: c_int = 8192;

    // SAFETY: `tc` passes `count` C strings.
    let words: Vec<_> = (0..count)
        .map(|index| unsafe { CStr::from_ptr(*words.offset(index as isize)) }.to_string_lossy())
        .collect();
    let words: Vec<&str> = words.iter().map(AsRef::as_ref).collect();
    // SAFETY: `tc` passes back our own structure.
    let Some(qdisc) = (unsafe { qdisc(util) }) else {
        return -1;
    };
    let request = qdisc
        .parse(&words)
        .and_then(|request| request.check_module().map(|()| request));
    match request {
        Ok(request) => {
            request.notes.iter().for_each(|note| eprintln!("{note}"));
            let bytes = request.encode();
            // SAFETY: `message` is the request that `tc` is building, and `bytes` is that long.
            unsafe {
                addattr_l(
                    message,
                    ROOM,
                    NESTED_OPTIONS,
                    bytes.as_ptr().cast(),
                    bytes.len() as c_int,
                )
            }
        }
        Err(error) => {
            eprintln!("{}: {error}", qdisc.name());
            -1
        }
    }
}

unsafe extern "C" fn print_options(
    util: *const QdiscUtil,
    file: *mut c_void,
    attribute: *const u16,
) -> c_int {
    // SAFETY: These are `tc`'s arguments for printing.
    unsafe {
        print(file, attribute, |payload| {
            qdisc(util)?.show_options(payload)
        })
    }
}

unsafe extern "C" fn print_stats(
    util: *const QdiscUtil,
    file: *mut c_void,
    attribute: *const u16,
) -> c_int {
    // SAFETY: These are `tc`'s arguments for printing.
    unsafe { print(file, attribute, |payload| qdisc(util)?.show_stats(payload)) }
}

/// # Safety
///
/// `file` must be a `FILE`, and `attribute` null or a whole netlink attribute.
unsafe fn print(
    file: *mut c_void,
    attribute: *const u16,
    show: impl FnOnce(&[u8]) -> Option<Shown>,
) -> c_int {
    if attribute.is_null() {
        return 0;
    }
    // SAFETY: An attribute starts with its length, which includes its four-byte header. The
    // caller vouches for the rest, and a JSON context has a writer.
    unsafe {
        let payload = slice::from_raw_parts(
            attribute.add(2).cast(),
            usize::from(*attribute).saturating_sub(4),
        );
        let Some(shown) = show(payload) else {
            return -1;
        };
        if is_json_context() {
            write_members(get_json_writer(), &shown.json);
            return 0;
        }
        for (index, line) in shown.text.split('\n').enumerate() {
            if index > 0 {
                print_nl();
            }
            fputs(c_string(line).as_ptr(), file);
        }
    }
    0
}

fn c_string(text: &str) -> CString {
    CString::new(text).unwrap_or_default()
}

/// # Safety
///
/// `writer` must be `tc`'s JSON writer, inside an object.
unsafe fn write_members(writer: *mut c_void, members: &[(String, Json)]) {
    for (key, value) in members {
        // SAFETY: The caller vouches for the writer.
        unsafe {
            jsonw_name(writer, c_string(key).as_ptr());
            write_value(writer, value);
        }
    }
}

/// # Safety
///
/// `writer` must be `tc`'s JSON writer, where a value may follow.
unsafe fn write_value(writer: *mut c_void, value: &Json) {
    // SAFETY: The caller vouches for the writer, and all that is opened here is closed.
    unsafe {
        match value {
            Json::Null => jsonw_null(writer),
            Json::Unsigned(number) => jsonw_u64(writer, *number),
            Json::Signed(number) => jsonw_s64(writer, *number),
            Json::Float(number) => jsonw_float(writer, *number),
            Json::Text(text) => jsonw_string(writer, c_string(text).as_ptr()),
            Json::List(items) => {
                jsonw_start_array(writer);
                items.iter().for_each(|item| write_value(writer, item));
                jsonw_end_array(writer);
            }
            Json::Object(members) => {
                jsonw_start_object(writer);
                write_members(writer, members);
                jsonw_end_object(writer);
            }
        }
    }
}
