//! AddressSanitizer.

/// AddressSanitizer refuses to start if another library is loaded before it, for fear that the
/// library replaces `malloc`. The agent does not. This is the hook that it offers for changing such
/// settings.
#[cfg_attr(preload, unsafe(no_mangle))]
pub extern "C" fn __asan_default_options() -> *const std::ffi::c_char {
    c"verify_asan_link_order=0".as_ptr()
}
