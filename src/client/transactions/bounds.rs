//! Lets a test see that nothing piles up.

use super::Transactions;

impl<Tag> Transactions<Tag> {
    /// Panics if anything holds more than so many `transactions` with so many `peers` account for.
    pub(crate) fn assert_within(&self, transactions: usize, peers: usize) {
        let open = self.open.len();
        let queued = self.peers.queued();
        let ready = self.classes.iter().map(|class| class.ready.len()).max().unwrap_or(0);
        for (what, held, bound) in [
            ("open transactions", open, transactions),
            ("queued transactions", queued, open),
            ("numbers in use", self.by_number.len(), open),
            ("tokens", self.by_token.len(), open),
            // A peer's timer may outlive the gap that it was set for.
            ("timers", self.timers.len(), transactions + peers),
            ("peers", self.peers.len(), peers),
            ("ready peers", ready, peers),
            ("peers that await a number", self.awaiting_number.len(), peers),
        ] {
            assert!(held <= bound, "{held} {what}, where {bound} is the bound");
        }
    }
}
