//! What a daemon keeps about itself: its own metrics, its heap, its clock, its rate limits and its watchdog.

pub(crate) mod clock;
pub(crate) mod metrics;
pub(crate) mod queues;
pub(crate) mod throttle;

pub(crate) use self::metrics::OwnMetrics;

/// Tunes glibc's allocator, so that memory stays flat while a fleet keeps changing.
#[cfg_attr(target_env = "gnu", expect(unsafe_code, reason = "`mallopt` has no safe wrapper"))]
pub(crate) mod allocator {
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
}

/// Proof of life for a service manager.
pub(crate) mod watchdog {
    use std::convert::Infallible;
    use std::time::Duration;

    /// Something to call from a serving loop's own task, to show that the loop is not stuck.
    #[derive(Clone, Copy)]
    pub(crate) struct Watchdog {
        pub(crate) every: Duration,
        pub(crate) feed: fn(),
    }

    impl Watchdog {
        /// Feeds `watchdog`, if there is one, for as long as this future is polled.
        pub(crate) async fn keep_fed(watchdog: Option<Self>) -> Infallible {
            let Some(Self { every, feed }) = watchdog else { return std::future::pending().await };
            loop {
                feed();
                tokio::time::sleep(every).await;
            }
        }
    }
}
