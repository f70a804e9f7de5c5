//! Tunes glibc's allocator, so that memory stays flat while a fleet keeps changing.

pub(crate) fn keep_heap_compact() {
    #[cfg(target_env = "gnu")]
    for (option, value) in [
        // Each thread that parses an inventory would get a heap of its own, and each of those
        // stays as large as the largest load that it has held.
        (libc::M_ARENA_MAX, 1),
        // This is the default, but unless it is set it rises with the first large `free`. A fleet's
        // tables then come from the heap, and each new fleet leaves holes there.
        (libc::M_MMAP_THRESHOLD, 128 << 10),
    ] {
        // SAFETY: `mallopt` takes no pointers, and locks what it changes.
        unsafe { libc::mallopt(option, value) };
    }
}
